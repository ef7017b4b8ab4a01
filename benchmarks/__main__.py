"""Run each race, one entry at a time and each in a new process, and print a table."""

import itertools
import json
import re
import subprocess
import sys
import time
from pathlib import Path

import click
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from benchmarks import releases
from benchmarks.measure import Row, Settings, measured
from benchmarks.races import PEERS, RACES, SMALL

COLUMNS = ["converged", "r_hat", "compile", "warmup", "sampling", "cold", "ess", "peak_gb"]
_EXTRAS = ["cold_spread", "rate_spread", "longest_compile", "calls"]
_EXTRAS += ["fit", "design", "counterfactual", "reading", "screens"]
SUITE = "suite"
_SHORT = 30  # seconds


def in_new_process(race: str, entry: str, settings: Settings, device: str) -> Row:
    """`cold` is the whole process, from loading Python to the answer, with no compilation cache.

    An entry "release" that the race lacks is the race's first entry, as the release has it.
    """
    in_release = entry not in RACES[race]
    name = next(iter(RACES[race])) if in_release else entry
    words = [race, "--entry", name, "--chains", str(settings.chains), "--seed", str(settings.seed)]
    environment = releases.environment(in_release) | {"JAX_PLATFORMS": device}
    environment["JAX_ENABLE_COMPILATION_CACHE"] = "false"
    folder = releases.released_checkout() if in_release else None
    began = time.perf_counter()
    done = subprocess.run(
        [sys.executable, "-m", "benchmarks", *words],
        capture_output=True,
        text=True,
        env=environment,
        cwd=folder,
    )
    if done.returncode:
        click.echo(f"{race}, {entry} failed:\n{done.stderr[-2000:]}", err=True)
        return {"converged": False}
    return {"cold": time.perf_counter() - began} | json.loads(done.stdout.splitlines()[-1])


def raced(
    race: str, entries: list[str], settings: Settings, device: str, most: int
) -> dict[str, Row]:
    """Short runs are repeated with further seeds, in turns, since a machine's speed drifts."""
    runs = {entry: [in_new_process(race, entry, settings, device)] for entry in entries}
    short = [entry for entry in entries if runs[entry][0].get("cold", np.inf) < _SHORT]
    for repeat, entry in itertools.product(range(1, most), short):
        again = settings._replace(seed=settings.seed + repeat)
        runs[entry].append(in_new_process(race, entry, again, device))
    return {entry: median_of(rows) for entry, rows in runs.items()}


def median_of(rows: list[Row]) -> Row:
    """The median run, with the spreads."""
    runs = pd.DataFrame(rows).reindex(columns=["ess", "warmup", "sampling", "cold"])
    runs["rate"] = runs["ess"] / (runs["warmup"] + runs["sampling"])
    middle = rows[runs.sort_values(["rate", "cold"]).index[len(rows) // 2]]
    known = runs[["cold", "rate"]].dropna(axis=1, how="all")
    spreads = {f"{name}_spread": f"{x.min():.4g} to {x.max():.4g}" for name, x in known.items()}
    summary = {"converged": all(row["converged"] for row in rows), "cold": runs["cold"].median()}
    return middle | summary | (spreads if len(rows) > 1 else {})


def largest_z(one: Row, other: Row) -> float:
    """The largest gap between two posteriors' means, in Monte Carlo standard errors."""
    if one is other or "mean" not in one or "mean" not in other:
        return np.nan
    gap = pd.Series(one["mean"]) - pd.Series(other["mean"])
    return (gap / np.hypot(pd.Series(one["mcse"]), pd.Series(other["mcse"]))).abs().max()


def table_of(rows: dict[str, Row]) -> pd.DataFrame:
    first = next(iter(rows.values()))
    whole = pd.DataFrame(rows.values(), index=list(rows)).reindex(
        columns=[*COLUMNS, *_EXTRAS, "evaluations", "steps"]
    )
    table = whole[COLUMNS].assign(evaluations_per_ess=whole["evaluations"] / whole["ess"])
    table["ms_per_draw"] = 1000 * whole["sampling"] / whole["steps"]
    table["ess_per_second"] = table["ess"] / (table["warmup"] + table["sampling"])
    table["ratio"] = table["ess_per_second"].iloc[0] / table["ess_per_second"]
    table["cold_ratio"] = table["cold"] / table["cold"].iloc[0]
    table["only_a_bound"] = ~table["converged"].astype(bool)
    table["largest_z"] = [
        largest_z(first, row) if name in PEERS else np.nan for name, row in rows.items()
    ]
    disagrees = table["converged"] & (table["largest_z"] > 4)
    table["counts"] = first["converged"] and not disagrees.any()
    return table.join(whole[_EXTRAS].dropna(axis=1, how="all"))


def plot(table: pd.DataFrame, path: Path) -> None:
    shown = table[table["counts"] & (table["ess_per_second"] > 0)][::-1]
    figure = Figure((8, 1.2 + 0.28 * len(shown)), layout="constrained")
    ax = figure.subplots()
    colours = np.where(shown.index.get_level_values("entry") == "auto", "#2166ac", "#8a94a0")
    names = [
        f"{race}, {chains} chains: {entry}{'' if done else ' (not converged)'}"
        for (race, chains, entry), done in shown["converged"].items()
    ]
    ax.scatter(shown["ess_per_second"], names, c=colours, zorder=2)
    ax.set(xscale="log" if names else "linear", ylim=(-0.7, len(names) - 0.3))
    ax.grid(color="#e4e7ea")
    ax.set_xlabel("Smallest bulk ESS a second of warm-up and sampling")
    figure.savefig(path, dpi=130)


def plot_chains(table: pd.DataFrame, path: Path, device: str) -> None:
    figure = Figure((6, 4), layout="constrained")
    ax = figure.subplots()
    for race, own in table.xs("auto", level="entry")["ms_per_draw"].groupby("race"):
        ax.plot(own.droplevel("race"), marker="o", label=race)
    ax.set(xscale="log", yscale="log", xlabel="Chains", ylabel="Milliseconds a draw", title=device)
    ax.legend(frameon=False)
    figure.savefig(path, dpi=130)


def run_suite(chains: str, device: str, peers: bool, seed: int, limit: int, out: Path) -> None:
    """`auto` on every fixed posterior, beside NumPyro's NUTS and the manual's two samplers."""
    runs = {"auto": f"--chains {chains}"}
    if peers:
        page = Path("docs", "benchmarks.md").read_text(encoding="utf-8")
        code = re.findall(r"```python\n(.*?)```", page, re.DOTALL)[0]
        (out / "peers.py").write_text(code, encoding="utf-8")
        runs["numpyro"] = f"--samplers nuts --coordinates plain --chains {chains}"
        runs["blackjax"] = f"--samplers peers.py:nuts --chains {chains}"
        runs["meads"] = "--samplers peers.py:meads --chains 64"
    for name, options in runs.items():
        options += f" --device {device} --seed {seed} --time-limit {limit} --out {SUITE}-{name}"
        words = [sys.executable, "-m", "demandzoo", "benchmark", *options.split()]
        subprocess.run(words, cwd=out, env=releases.environment(False), check=True)


@click.command()
@click.argument("races", nargs=-1, type=click.Choice([*RACES, SUITE]))
@click.option(
    "--chains", default="4", show_default=True, help="Counts to sweep, as in 1,4,64,1024."
)
@click.option("--device", default="cpu", show_default=True, help="A JAX platform, such as cuda.")
@click.option("--peers/--no-peers", default=True, help="Leave them out of a wide sweep of chains.")
@click.option("--release", is_flag=True, help="Also run each race as the last release does.")
@click.option("--seed", default=0, show_default=True)
@click.option("--repeats", default=3, show_default=True, help="Runs of a short race.")
@click.option("--time-limit", default=900, show_default=True, help="Seconds a run of the suite.")
@click.option("--out", type=Path, default="build/benchmarks", show_default=True)
@click.option("--entry", hidden=True)
def main(
    races: tuple[str, ...],
    chains: str,
    device: str,
    peers: bool,
    release: bool,
    seed: int,
    repeats: int,
    time_limit: int,
    out: Path,
    entry: str | None,
) -> None:
    """Time each of RACES (default: all) beside its peers. Run nothing else meanwhile.

    A row counts if our run converged, and agrees with a peer that also converged. A sweep over
    chains runs a small model of each family by default.
    """
    if entry:
        click.echo(json.dumps(measured(RACES[races[0]][entry], Settings(int(chains), seed))))
        return
    out.mkdir(parents=True, exist_ok=True)
    tables = {}
    counts = [int(count) for count in chains.split(",")]
    chosen = races or (SMALL if len(counts) > 1 else [*RACES, SUITE])
    for race, count in itertools.product([race for race in chosen if race != SUITE], counts):
        names = [name for name in RACES[race] if peers or name not in PEERS]
        if release and "release" not in names:
            names.append("release")
        rows = raced(race, names, Settings(count, seed), device, repeats)
        (out / f"{race}-{count}.json").write_text(json.dumps(rows, indent=1), encoding="utf-8")
        tables[race, count] = table_of(rows)
        click.echo(
            f"\n{race}, {count} "
            f"chains\n{tables[race, count].to_string(float_format='{:.4g}'.format)}"
        )
        whole = pd.concat(tables, names=["race", "chains", "entry"])
        whole.to_csv(out / "results.csv")
        plot(whole, out / "results.png")
        if len(counts) > 1 and "auto" in rows:
            plot_chains(whole, out / "chains.png", device)
    if SUITE in chosen:
        run_suite(chains, device, peers, seed, time_limit, out)


main()

"""Run each race, one entry at a time and each in a new process, and print a table."""

import json
import subprocess
import sys
from pathlib import Path

import click
import numpy as np
import pandas as pd

from benchmarks.measure import Row, Settings, measured
from benchmarks.races import RACES

COLUMNS = ["converged", "compile", "warmup", "sampling", "wall", "ess", "peak_gb"]


def in_new_process(race: str, entry: str, settings: Settings) -> Row:
    words = [race, "--entry", entry, "--chains", str(settings.chains), "--seed", str(settings.seed)]
    output = subprocess.check_output([sys.executable, "-m", "benchmarks", *words], text=True)
    return json.loads(output.splitlines()[-1])


def largest_z(one: Row, other: Row) -> float:
    """The largest gap between two converged posteriors' means, in Monte Carlo standard errors."""
    if one is other or not (one["converged"] and other["converged"] and "mean" in other):
        return np.nan
    gap = pd.Series(one["mean"]) - pd.Series(other["mean"])
    return (gap / np.hypot(pd.Series(one["mcse"]), pd.Series(other["mcse"]))).abs().max()


def table_of(rows: dict[str, Row]) -> pd.DataFrame:
    first = next(iter(rows.values()))
    table = pd.DataFrame(rows.values(), index=list(rows)).reindex(columns=COLUMNS)
    table["ess_per_second"] = table["ess"] / (table["warmup"] + table["sampling"])
    table["ratio"] = table["ess_per_second"].iloc[0] / table["ess_per_second"]
    table["largest_z"] = [largest_z(first, row) for row in rows.values()]
    table["counts"] = first["converged"] & ~(table["largest_z"] > 4)
    return table


@click.command()
@click.argument("races", nargs=-1, type=click.Choice(list(RACES)))
@click.option("--chains", default=4, show_default=True)
@click.option("--seed", default=0, show_default=True)
@click.option("--out", type=Path, default="build/benchmarks", show_default=True)
@click.option("--entry", hidden=True)
def main(races: tuple[str, ...], chains: int, seed: int, out: Path, entry: str | None) -> None:
    """Time each of RACES (default: all) beside its peers. Run nothing else meanwhile."""
    settings = Settings(chains, seed)
    if entry:
        click.echo(json.dumps(measured(RACES[races[0]][entry], settings)))
        return
    out.mkdir(parents=True, exist_ok=True)
    for race in races or RACES:
        table = table_of({name: in_new_process(race, name, settings) for name in RACES[race]})
        table.to_csv(out / f"{race}.csv", index_label="entry")
        click.echo(f"\n{race}\n{table.to_string(float_format='{:.4g}'.format)}")


main()

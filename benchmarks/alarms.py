"""How often the block-rate checks raise an alarm, and whether their remedies work.

    python -m benchmarks.alarms results.jsonl

Each data set gets a default fit. If that fails a check, it is fitted again as the first failed
check says, up to twice. A mixture's refit is short: its interval is needed, not its diagnostics.
Results are added to the file one by one, so a stopped run carries on, and several can share it.
"""

import json
import re
from pathlib import Path
from typing import NamedTuple

import click
import jax
import pandas as pd

import demandzoo as dz
from benchmarks.bills import ELASTICITY, bills

_SHORT = {"chains": 2, "draws": 150, "warmup": 20}


class Case(NamedTuple):
    kind: str
    sizes: tuple[int, ...] = (1000, 3000, 6000)  # the seeds take turns
    periods: int = 1
    rounded: bool = False


CASES = {
    "normal": Case("normal"),
    "normal, rounded": Case("normal", (500, 2000), rounded=True),
    "normal panel": Case("normal", (600, 1500), periods=6),
    "away": Case("away"),
    "skewed": Case("skewed"),
    "towns": Case("towns"),
    "empty panel": Case("empty", (600, 1500), periods=6),
    "one-odd-town": Case("one-odd-town", (1000, 3000)),
    "dear-where-dry": Case("dear-where-dry", (1000, 3000)),
}


def _named_option(fit: dz.Fit) -> dict[str, str]:
    remedies = fit.checks().query("passed == False")["remedy"]
    found = re.search(r'(heterogeneity|groups)="(\w+)"', " ".join(remedies))
    return {found[1]: found[2]} if found else {}


def _answer(fit: dz.Fit) -> dict[str, float]:
    row = fit.summary().loc["price_elasticity"]
    return {name: row[name] for name in ("mean", "sd", "q2.5", "q97.5")}


def trial(name: str, seed: int, mend: bool) -> dict[str, object]:
    kind, sizes, periods, rounded = CASES[name]
    size = sizes[seed % len(sizes)]
    tables = bills(kind, size, seed, periods, rounded)
    family = dz.BlockRate if periods == 1 else dz.BlockRatePanel

    def fitted(options: dict[str, str]) -> dz.Fit:
        model = family(*tables, covariates="members", rounding=1 if rounded else None, **options)
        short = _SHORT if "heterogeneity" in options else {}
        return dz.fit(model, seed=seed, progress=False, **short)

    first = last = fitted({})
    options: dict[str, str] = {}
    while mend and not (named := _named_option(last)).keys() <= options.keys():
        options |= named
        last = fitted(options)
    failed = list(first.checks().query("passed == False").index)
    found = {"case": name, "seed": seed, "size": size, "converged": first.converged}
    found |= {"failed": failed, **_answer(first), "options": options}
    return found | {f"mended {key}": value for key, value in _answer(last).items() if options}


def rates(results: pd.DataFrame) -> pd.DataFrame:
    """A fit is far off if it is more than 4 sd and 10% from the truth."""
    error = (results["mean"] - ELASTICITY).abs()
    far = (error > 4 * results["sd"]) & (error > 0.1 * abs(ELASTICITY))
    alarm, mended = results["failed"].map(bool), results["options"].map(bool)
    ends = results.reindex(columns=["mended q2.5", "mended q97.5"]).to_numpy(float).T
    covered = mended & (ends[0] < ELASTICITY) & (ends[1] > ELASTICITY)
    counts = {"fits": far | True, "alarms": alarm, "far off": far, "of those, alarms": far & alarm}
    counts |= {"mended": mended, "of those, covering": covered}
    return pd.DataFrame(counts).groupby(results["case"], sort=False).sum()


@click.command()
@click.argument("results", type=Path)
@click.option("--seeds", default=40, show_default=True)
@click.option("--case", "cases", multiple=True, type=click.Choice(list(CASES)))
@click.option("--mend/--no-mend", default=True, help="Whether to fit the remedies.")
def main(results: Path, seeds: int, cases: tuple[str, ...], mend: bool) -> None:
    results.touch()
    for name in cases or CASES:
        for seed in range(seeds):
            rows = map(json.loads, results.read_text().splitlines())
            if not any((row["case"], row["seed"]) == (name, seed) for row in rows):
                line = json.dumps(trial(name, seed, mend))
                with results.open("a") as file:
                    file.write(line + "\n")
        jax.clear_caches()
    click.echo(rates(pd.read_json(results, lines=True)).to_string())


if __name__ == "__main__":
    main()

"""How often the checks raise an alarm, and whether their remedies work.

    python -m benchmarks.alarms results.jsonl

Each data set gets a default fit. If that fails a check, it is fitted again as the first failed
check says, up to twice. A mixture's refit is short: its interval is needed, not its diagnostics.
Results are added to the file one by one, so a stopped run carries on.
"""

import json
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from types import MappingProxyType
from typing import NamedTuple

import click
import jax
import pandas as pd

import demandzoo as dz
from benchmarks import markets, surveys, villages
from benchmarks.bills import ELASTICITY, bills
from benchmarks.histories import history

Sizes = tuple[int, ...]  # the seeds take turns
_BATCH = 10
_MOST_REFITS = 2
_REMEDIES = (
    "heterogeneity|groups|absorb|elasticity_by|perception|estimator|shocks|form|errors|clusters|"
    "slopes_by|budget_instruments|average_prices"
)
_SHORT = {"chains": 2, "draws": 150, "warmup": 20}


class Case(NamedTuple):
    model: Callable[..., dz.Model]  # from a seed, and any options
    parameter: str
    truth: float
    sampling: Mapping[str, object] = MappingProxyType({})  # keywords of `dz.fit`
    size: float | None = None  # that of an elasticity of one, if the parameter is not an elasticity


def _bills(
    kind: str, sizes: Sizes = (1000, 3000, 6000), periods: int = 1, rounded: bool = False
) -> Case:
    def model(seed: int, **options: str) -> dz.Model:
        tables = bills(kind, sizes[seed % len(sizes)], seed, periods, rounded)
        family = dz.BlockRate if periods == 1 else dz.BlockRatePanel
        return family(*tables, covariates="members", rounding=1 if rounded else None, **options)

    return Case(model, "price_elasticity", ELASTICITY)


def _histories(truth: float = ELASTICITY, **faults: tuple[float, ...]) -> Case:
    """Panels of 300 households with eight bills each. The seeds take turns at a fault's sizes."""

    def model(seed: int, **options: str) -> dz.Model:
        sizes = {name: values[seed % len(values)] for name, values in faults.items()}
        made = history(300, seed, periods=8, rounded=False, **sizes)
        return dz.BlockRatePanel(
            made.bills, made.tariffs, covariates="members + C(season)", **options
        )

    by_season = "summer_elasticity" in faults
    parameter = "price_elasticity[summer]" if by_season else "price_elasticity"
    return Case(model, parameter, truth, {"sampler": "independence", "chains": 2, "draws": 200})


def _markets(kind: str, **fixed: str) -> Case:
    def model(seed: int, **options: str) -> dz.Model:
        options |= fixed
        options |= {"instruments": "w + differentiation"} if "estimator" in options else {}
        if "estimator" in options:
            options.pop("shocks", None)
        quality = 2.5 if kind == "collusion" else 0.5  # a cartel matters where most people buy
        products = markets.markets(kind, (30, 60)[seed % 2], seed, quality)
        return dz.Market(products, **markets.OPTIONS, **options)

    return Case(model, "taste_mean[price]", markets.ALPHA)


def _surveys(kind: str) -> Case:
    def model(seed: int, **options: str) -> dz.Model:
        return surveys.simulated(kind, (500, 1500)[seed % 2], seed, **options)

    return Case(model, "beta[s1,s1]", surveys.OWN_SLOPE)


def _villages(
    kind: str, parameter: str = "beta[s1,s1]", truth: float = villages.BETA[0, 0]
) -> Case:
    def model(seed: int, **options: str) -> dz.Model:
        if "slopes_by" in options:  # the thirds of income or of the budget would have no one truth
            options["slopes_by"] = "means"
        return villages.villages(kind, (800, 1600)[seed % 2], seed).model(**options)

    return Case(model, parameter, truth, {"chains": 2, "draws": 300}, villages.ALPHA[0])


_SURVEYS = ("translog", "engel curves", "wild shares", "mistyped prices")
_PRICING = ("bertrand", "cost-plus", "collusion", "eye on demand", "wrong prices", "heavy tails")
CASES = {
    "normal": _bills("normal"),
    "normal, rounded": _bills("normal", (500, 2000), rounded=True),
    "normal panel": _bills("normal", (600, 1500), periods=6),
    "away": _bills("away"),
    "skewed": _bills("skewed"),
    "towns": _bills("towns"),
    "empty panel": _bills("empty", (600, 1500), periods=6),
    "one-odd-town": _bills("one-odd-town", (1000, 3000)),
    "dear-where-dry": _bills("dear-where-dry", (1000, 3000)),
    "history": _histories(),
    "confounded": _histories(
        dear_towns_use_more=(0.15, 0.3, 0, 0, 0.1, 0.3), drought=(0, 0, 0.15, 0.3, 0.4, 0.15)
    ),
    "seasons": _histories(-0.6, summer_elasticity=(-0.6,), winter_elasticity=(-0.2,)),
    **{kind: _markets(kind) for kind in _PRICING},
    "eye on demand, moments": _markets("eye on demand", estimator="moments"),
    **{kind: _surveys(kind) for kind in _SURVEYS},
    "villages": _villages("villages"),
    "shared tastes": _villages("shared tastes"),
    "the poor respond more": _villages(
        "the poor respond more", "beta[poor,s1,s1]", villages.POOR_BETA[0, 0]
    ),
    "unit values": _villages("unit values"),
    "recalled budgets": _villages("recalled budgets", "engel[s1,1]", villages.ENGEL[0]),
    "asymmetric": _villages("asymmetric", "beta[s1,s2]", (villages.BETA + villages.SKEW)[0, 1]),
    "not concave": _villages("not concave", truth=3.2 * villages.BETA[0, 0]),
    "heavy buyers oversampled": _villages("heavy buyers oversampled"),
}


def _named_option(fit: dz.Fit) -> dict[str, str]:
    remedies = fit.checks().query("passed == False")["remedy"]
    found = re.search(rf'({_REMEDIES})="([\w,:()]+)"', " ".join(remedies))
    return {found[1]: found[2]} if found else {}


def trial(name: str, seed: int, first: dz.Fit, mend: bool) -> dict[str, object]:
    case = CASES[name]

    def fitted(options: dict[str, str]) -> dz.Fit:
        short = _SHORT if "heterogeneity" in options else case.sampling
        return dz.fit(case.model(seed, **options), seed=seed, progress=False, **short)

    def answer(fit: dz.Fit) -> dict[str, float]:
        """A fit with one elasticity gives that for every level.

        A fit with one for each level has no single answer, and so covers nothing.
        """
        table = fit.summary()
        without_level = re.sub(r"(?<=\[)\w+,|\[\w+\]", "", case.parameter, count=1)
        row = case.parameter if case.parameter in table.index else without_level
        return table.reindex([row]).loc[row, ["mean", "sd", "q2.5", "q97.5"]].to_dict()

    last = first
    options: dict[str, str] = {}
    for _ in range(_MOST_REFITS if mend else 0):
        if (named := _named_option(last)).items() <= options.items():
            break
        options |= named
        last = fitted(options)
    failed = list(first.checks().query("passed == False").index)
    found = {"case": name, "seed": seed, "truth": case.truth, "converged": first.converged}
    found |= {
        "size": case.size or abs(case.truth),
        "failed": failed,
        **answer(first),
        "options": options,
    }
    found["still failed"] = list(last.checks().query("passed == False").index)
    return found | {f"mended {key}": value for key, value in answer(last).items() if options}


def rates(results: pd.DataFrame) -> pd.DataFrame:
    """A fit is far off if it is more than 4 sd and 10% from the truth."""
    truth = results["truth"]
    error = (results["mean"] - truth).abs()
    far = (error > 4 * results["sd"]) & (error > 0.1 * results["size"])
    alarm = results["failed"].map(bool)
    mended = results["options"].map(bool)
    ends = results.reindex(columns=["mended q2.5", "mended q97.5"]).to_numpy(float).T
    covered = mended & (ends[0] < truth) & (ends[1] > truth)
    counts = {"fits": far | True, "alarms": alarm, "far off": far, "of those, alarms": far & alarm}
    counts["covering"] = (results["q2.5"] < truth) & (results["q97.5"] > truth)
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
        rows = map(json.loads, results.read_text().splitlines())
        left = range(sum(row["case"] == name for row in rows), seeds)
        for start in left[::_BATCH]:
            batch = range(start, min(start + _BATCH, seeds))
            case = CASES[name]
            firsts = dz.fit_many(
                map(case.model, batch), seed=start, progress=False, **case.sampling
            )
            for seed, first in zip(batch, firsts, strict=True):
                line = json.dumps(trial(name, seed, first, mend))
                with results.open("a") as file:
                    file.write(line + "\n")
        jax.clear_caches()
    click.echo(rates(pd.read_json(results, lines=True)).to_string())


if __name__ == "__main__":
    main()

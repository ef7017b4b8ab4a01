"""The model of Petrin (2002), on the data that ship with pyblp, in both packages."""

import re
from typing import Any

import numpy as np
import pandas as pd

import demandzoo as dz
from benchmarks.peers import SUPPLY_MOMENTS, pyblp_table

_STYLES = ("mi", "sw", "su", "pv")  # minivan, station wagon, sport utility and full-size van
_FAMILY = "I(log(fs) * fv)"
_VARYING = "hpwt + space + air + mpd + fwd"
OPTIONS = SUPPLY_MOMENTS | {
    "characteristics": f"{_VARYING} + {' + '.join(_STYLES)} + pgnp + trend + trend2",
    "random": _VARYING,
    "costs": "log(hpwt) + log(wt) + log(mpg) + air + fwd + trend * (jp + eu) + log(q)",
    "price": "over-income",
    "demographics": f"mid + high + {_FAMILY}",
    "interactions": ["price:mid", "price:high", *(f"{style}:{_FAMILY}" for style in _STYLES)],
}
PUBLISHED = {
    "price_taste": 7.52,
    "taste_sd": np.array([3.23, 4.43, 0.46, 0.01, 2.58, 4.42]),
    "taste_shift": np.array([7.52 - 31.13, 7.52 - 34.49, 0.57, 0.28, 0.31, 0.42]),
}


def tables() -> list[pd.DataFrame]:
    return [pyblp_table(f"petrin_{name}") for name in ("products", "agents")]


def evidence() -> pd.DataFrame:
    """The Consumer Expenditure Survey's figures, such as E[age | mi], and their errors."""
    values = pyblp_table("petrin_values", index_col=0)["value"]
    variances = pyblp_table("petrin_covariances", index_col=0)
    rows = []
    for name, value in values.items():
        trait, given = re.findall(r"\w+", name)[1:]
        row = ("buyer_mean", f"{given} == 1", trait)
        if trait == "new":
            row = ("share", "all", f"{given} == 1")
        rows.append((*row, value, variances.loc[name, name] ** 0.5))
    return pd.DataFrame(rows, columns=["kind", "products", "other", "value", "sd"])


def model() -> dz.Market:
    return dz.Market(*tables(), **OPTIONS, evidence=evidence())


def _pyblp_moments(agents: pd.DataFrame, products: pd.DataFrame) -> list[Any]:
    import pyblp

    survey = pyblp.MicroDataset("survey", 29125, lambda _, p, a: np.ones((a.size, 1 + p.size)))
    people = dict(list(agents.assign(one=1).groupby("market_ids")))
    cars = dict(list(products.assign(one=1).groupby("market_ids")))

    def mean_of(trait: str, style: str, outside: int) -> Any:
        def values(market: int, *_: object) -> np.ndarray:
            return np.outer(people[market][trait], np.r_[outside, cars[market][style]])

        return pyblp.MicroPart(f"{trait} {style} {outside}", survey, values)

    parts = {}
    moments = []
    for number, row in evidence().iterrows():
        trait = row["other"].split()[0]
        style = row["products"].split()[0]
        keys = [(trait, style, 0), ("one", style, 0)]
        if row["kind"] == "share":
            keys = [(trait, "one", 0), (trait, "one", 1)]
        pair = [parts.setdefault(key, mean_of(*key)) for key in keys]
        ratio = {
            "compute_value": lambda v: v[0] / v[1],
            "compute_gradient": lambda v: [1 / v[1], -v[0] / v[1] ** 2],
        }
        moments.append(pyblp.MicroMoment(str(number), row["value"], pair, **ratio))
    return moments


def pyblp_results(**changes: Any) -> Any:
    """Two-step GMM from the published estimates, with the settings of pyblp's tutorial."""
    import pyblp

    pyblp.options.verbose = False
    products, agents = tables()
    varying = f"{_VARYING} + prices + {' + '.join(_STYLES)}"
    formulas = map(pyblp.Formulation, (OPTIONS["characteristics"], varying, OPTIONS["costs"]))
    by_income = "I(low / income) + I(mid / income) + I(high / income)"
    people = pyblp.Formulation(f"0 + {by_income} + {_FAMILY}")
    problem = pyblp.Problem(tuple(formulas), products, people, agents, costs_type="log")
    shifts = np.zeros((11, 4))
    shifts[6, :3] = np.r_[0, PUBLISHED["taste_shift"][:2]] - PUBLISHED["price_taste"]
    shifts[7:, 3] = PUBLISHED["taste_shift"][2:]
    settings = {
        "optimization": pyblp.Optimization("bfgs", {"gtol": 1e-4}),
        "iteration": pyblp.Iteration("squarem", {"atol": 1e-13}),
        "W_type": "clustered",
        "se_type": "clustered",
        "micro_moments": _pyblp_moments(agents, products),
    }
    return problem.solve(
        np.diag(np.pad(PUBLISHED["taste_sd"], (0, 5))), shifts, **settings | changes
    )


def _in_1984() -> pd.DataFrame:
    """The year in which the minivan came out. `households` are thousands, and so are prices."""
    return tables()[0].query("market_ids == 1984")


def gain(fit: dz.Fit) -> pd.Series:
    """What the minivans were worth to consumers, in millions of dollars, once rivals reprice."""
    cars = _in_1984()
    result = fit.counterfactual(remove=list(cars.index[cars["mi"] == 1]), markets=[1984])
    return -dz.draws(result.total.loc["consumer_surplus_change"]) * cars["households"].iloc[0]


def pyblp_gain(results: Any) -> float:
    """The same, from pyblp."""
    import pyblp

    cars = _in_1984()
    kept = cars[cars["mi"] == 0]
    demand, varying, _ = results.problem.product_formulations
    without = pyblp.Simulation(
        (demand, varying),
        kept,
        results.beta,
        results.sigma,
        results.pi,
        agent_formulation=results.problem.agent_formulation,
        agent_data=tables()[1].query("market_ids == 1984"),
        xi=results.xi[kept.index],
    ).replace_endogenous(results.compute_costs()[kept.index], kept["prices"])
    change = results.compute_consumer_surpluses(market_id=1984)
    change -= without.compute_consumer_surpluses()
    return float(change.item() * cars["households"].iloc[0])

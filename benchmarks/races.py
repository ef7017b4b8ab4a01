"""What runs beside what. The first entry of a race is ours; the others are its peers."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

import demandzoo as dz
from benchmarks import peers
from benchmarks.bills import bills
from benchmarks.measure import Runner, design, ours, plain_nuts
from benchmarks.peers import STAN_FILE, cars, point_estimate, stan
from demandzoo.models.translog import coordinates


def _translog_start(model: Any) -> dict:
    return coordinates.start(model.data, np.random.default_rng(0))


def _mode(model: Any) -> dict:
    density, start = model.log_density()
    return dataclasses.replace(density.target, hidden=()).constrain(density.position(start))


def _with_stan(name: str) -> dict[str, Runner]:
    paper = design(name, "paper")
    return {"auto": ours(paper)} | ({"stan": stan(paper, 1000)} if STAN_FILE.is_file() else {})


def _bills(kind: str, **options: str) -> Callable[[], dz.Model]:
    return lambda: dz.BlockRate(*bills(kind, 6000, 0), covariates="members", **options)


PEERS = ("stan", "numpyro", "gibbs", "pyblp")
RACES: dict[str, dict[str, Runner]] = {
    "two-block": _with_stan("two-block"),
    "tokyo": _with_stan("tokyo")
    | {"gibbs": ours(design("tokyo", "paper"), sampler="gibbs", draws=1000, thin=20)},
    "tokyo-panel": {
        "auto": ours(design("tokyo-panel")),
        "gibbs": ours(design("tokyo-panel"), sampler="gibbs", draws=1000, thin=30),
        "numpyro": plain_nuts(design("tokyo-panel"), _mode, 300),
    },
    **{
        name: {
            "auto": ours(design(name)),
            "numpyro": plain_nuts(design(name), _translog_start, 200),
        }
        for name in ("linear-3", "nonlinear-3")
    },
    "one-market": {
        "auto": ours(design("one-market")),
        "gibbs": ours(design("one-market"), sampler="gibbs", draws=2000, thin=10),
    },
    "cars": {"auto": ours(cars), "pyblp": point_estimate(peers.pyblp_cars_results)},
    "nevo": {"auto": ours(peers.nevo), "pyblp": point_estimate(peers.pyblp_nevo_results)},
    "checks": {"auto": ours(_bills("normal"), checks=True), "no checks": ours(_bills("normal"))},
    "mixture": {
        "auto": ours(_bills("away", heterogeneity="mixture"), checks=True),
        "normal": ours(_bills("normal"), checks=True),
    },
    "many-goods": {"auto": ours(design("many-goods"))},
    "utility-panel": {"auto": ours(design("utility-panel", households=10_000))},
    "million-bills": {"auto": ours(design("tokyo", households=1_000_000))},
}

if peers.EUROPE_FILE.is_file():
    RACES["europe-cars"] = {
        "auto": ours(peers.europe),
        "pyblp": point_estimate(peers.pyblp_europe_results),
    }

# Short runs at two sizes. Compare `ms_per_draw` and `peak_gb`; they are not meant to converge.
for _name, _keyword, _size, _draws in (
    ("tokyo", "households", 10_000, 200),
    ("utility-panel", "households", 200, 200),
    ("linear-3", "households", 5000, 100),
    ("many-markets", "markets", 40, 200),
):
    RACES[f"scale-{_name}"] = {
        f"{size:,} {_keyword}": ours(design(_name, **{_keyword: size}), draws=_draws, warmup=_draws)
        for size in (_size, 10 * _size)
    }

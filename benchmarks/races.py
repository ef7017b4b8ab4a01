"""What runs beside what. The first entry of a race is ours; the others are its peers."""

import dataclasses
from typing import Any

import numpy as np

from benchmarks.measure import Runner, design, ours, plain_nuts
from benchmarks.peers import cars, pyblp_cars
from demandzoo.models.translog import coordinates


def _translog_start(model: Any) -> dict:
    return coordinates.start(model.data, np.random.default_rng(0))


def _mode(model: Any) -> dict:
    density, start = model.log_density()
    return dataclasses.replace(density.target, hidden=()).constrain(density.position(start))


RACES: dict[str, dict[str, Runner]] = {
    "tokyo": {
        "auto": ours(design("tokyo"), draws=5000),
        "gibbs": ours(design("tokyo"), sampler="gibbs", draws=1000, thin=50),
    },
    **{
        name: {
            "auto": ours(design(name), draws=3000),
            "numpyro": plain_nuts(design(name), _translog_start, 150),
        }
        for name in ("linear-3", "nonlinear-3")
    },
    "tokyo-panel": {
        "auto": ours(design("tokyo-panel"), draws=1500),
        "gibbs": ours(design("tokyo-panel"), sampler="gibbs", draws=1000, thin=20),
        "numpyro": plain_nuts(design("tokyo-panel"), _mode, 200),
    },
    "utility-panel": {"auto": ours(design("utility-panel", households=10_000))},
    "many-goods": {"auto": ours(design("many-goods"))},
    "one-market": {
        "auto": ours(design("one-market")),
        "gibbs": ours(design("one-market"), sampler="gibbs", draws=3000, thin=10),
    },
    "cars": {"auto": ours(cars), "pyblp": pyblp_cars},
}

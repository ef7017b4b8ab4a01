"""Simulated surveys of recreation and of time use."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array

from demandzoo.kernels.cores import compiled
from demandzoo.kernels.households import Goods, Rows
from demandzoo.kernels.kuhn_tucker.demand import Consumers, demand
from demandzoo.kernels.kuhn_tucker.density import Offer
from demandzoo.models.common.designs import Simulation, truth_of
from demandzoo.models.kuhn_tucker.model import KuhnTucker
from demandzoo.models.tables.errors import one_of


@compiled
def _quantities(
    worth: Goods, satiation: Array, curvature: Array, price: Goods, budget: Rows
) -> Goods:
    offer = Offer(price, budget, jnp.ones(price.shape, bool))
    return demand(Consumers(worth, satiation[None], curvature[None], offer)).quantity


def _shocks(rng: np.random.Generator, errors: str, scale: np.ndarray, rows: int) -> np.ndarray:
    """Each good's error less the outside good's, whose scale is the first."""
    one_of("errors", errors, ("gumbel", "normal"))
    draw = rng.gumbel if errors == "gumbel" else rng.normal
    shocks = scale * draw(size=(rows, len(scale)))
    return shocks[:, 1:] - shocks[:, :1]


def _long_table(names: list[str], **columns: np.ndarray) -> pd.DataFrame:
    """From arrays that broadcast to [household, good]."""
    rows = len(columns["quantity"])
    ids = {"household": np.arange(1, rows + 1)[:, None], "good": np.array(names)}
    cells = {name: np.broadcast_to(x, (rows, len(names))) for name, x in (ids | columns).items()}
    return pd.DataFrame({name: x.ravel() for name, x in cells.items()})


def _by_label(site: str, labels: list[str], values: np.ndarray) -> dict[str, float]:
    return {f"{site}[{label}]": value for label, value in zip(labels, values, strict=True)}


def recreation(
    rng: np.random.Generator,
    *,
    goods: int = 8,
    households: int = 1000,
    errors: str = "gumbel",
    scales: str = "common",
) -> Simulation:
    """Days at sites with their own travel costs and qualities. About 75% of quantities are zero."""
    one_of("scales", scales, ("common", "by-good"))
    names = [f"site{k + 1}" for k in range(goods)]
    cost = rng.uniform(30, 150, goods)
    price = (cost * rng.lognormal(0, 0.35, (households, goods))).round(2)
    budget = rng.lognormal(np.log(60_000), 0.4, households).round()
    quality = rng.normal(size=(households, goods)).round(2)
    urban = rng.integers(2, size=(households, 1))
    curvature = 0.5
    effects = {"quality": 0.2, "urban": -0.3}
    scale = rng.uniform(0.5, 0.9, goods + 1) if scales == "by-good" else np.full(goods + 1, 0.7)
    appeal = np.log(cost) + (curvature - 1) * np.log(60_000) + rng.uniform(-1.3, -0.3, goods)
    satiation = rng.uniform(3, 12, goods)
    worth = appeal + effects["quality"] * quality + effects["urban"] * urban
    worth += _shocks(rng, errors, scale, households)
    quantity = np.asarray(_quantities(worth, satiation, curvature, price, budget))

    table = _long_table(
        names, quantity=quantity, price=price, budget=budget[:, None], quality=quality, urban=urban
    )
    truth = _by_label("appeal", names, appeal) | _by_label("satiation", names, satiation)
    truth["outside_curvature"] = curvature
    if scales == "by-good":
        truth |= _by_label("error_scale", ["outside", *names], scale)
    else:
        truth["error_scale"] = scale[0]
    truth |= {f"effect[{term}]": value for term, value in effects.items()}
    options = {"covariates": "quality + urban", "errors": errors, "scales": scales}
    return Simulation(KuhnTucker, {"purchases": table}, truth_of(truth), options)


def time_use(rng: np.random.Generator, *, households: int = 2000) -> Simulation:
    """Hours of one day in five activities, with no prices. Time at home is the outside good."""
    names = ["work", "shopping", "leisure", "sport", "study"]
    appeal = np.array([-2.9, -3.6, -3.2, -4.2, -4.8])
    satiation = np.array([6.0, 0.5, 1.5, 1.0, 3.0])
    curvature = -0.2
    scale = 0.6
    weekend = (rng.random((households, 1)) < 2 / 7).astype(int)
    day_off = weekend * (np.array(names) == "work")
    worth = appeal - 1.5 * day_off + _shocks(rng, "gumbel", np.full(6, scale), households)
    budget = np.full(households, 24.0)
    quantity = np.asarray(_quantities(worth, satiation, curvature, np.ones(worth.shape), budget))

    table = _long_table(names, quantity=quantity, budget=budget[:, None], day_off=day_off)
    truth = _by_label("appeal", names, appeal) | _by_label("satiation", names, satiation)
    truth |= {"outside_curvature": curvature, "error_scale": scale, "effect[day_off]": -1.5}
    return Simulation(KuhnTucker, {"purchases": table}, truth_of(truth), {"covariates": "day_off"})

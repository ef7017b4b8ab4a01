"""Add a posterior to the suite: `python -m benchmarks.freeze NAME`.

This stores its tables and its tuned coordinates. A stored posterior never changes, so a changed one
needs a new name. `benchmarks.references` then makes its reference.
"""

import json
from collections.abc import Callable
from typing import NamedTuple

import click
import jax
import numpy as np

import demandzoo as dz
from benchmarks.bills import bills
from demandzoo.benchmarks import catalogue
from demandzoo.benchmarks.known import tuning_by_name
from demandzoo.kernels.approximations.modes import comparable
from demandzoo.kernels.cores import numerics
from demandzoo.kernels.posterior import LogDensity
from demandzoo.results import frames
from demandzoo.results.saving import describe_model

_LATENT_VARIABLES = ("household_effect", "gap", "nodes", "mean_utility")


class Recipe(NamedTuple):
    model: Callable[[], dz.Model]
    difficulty: str


def _design(name: str, seed: int = 0, **sizes: int) -> Callable[[], dz.Model]:
    return lambda: dz.simulate(name, seed=seed, **sizes).model


def _mixture() -> dz.Model:
    table, tariffs = bills("away", 300, 0)
    table = table[["tariff", "members", "quantity"]]
    return dz.BlockRate(table, tariffs, covariates="members", heterogeneity="mixture")


RECIPES = {
    "two-block": Recipe(_design("two-block"), "A wall on the two elasticities"),
    "tokyo": Recipe(_design("tokyo"), "Up to 11 blocks, a wall, and two sds that trade off"),
    "tokyo-large": Recipe(_design("tokyo", households=4000), "A narrow peak close to a wall"),
    "two-modes": Recipe(
        _design("tokyo", seed=4, households=120), "Two modes, in which the two sds change places"
    ),
    "mixture": Recipe(_mixture, "A mixture of tastes, with spare components on long ridges"),
    "small-panel": Recipe(
        _design("utility-panel", households=20), "Household effects under kinked budgets"
    ),
    "large-panel": Recipe(
        _design("utility-panel", households=120), "A latent effect for each of 120 households"
    ),
    "three-goods": Recipe(
        _design("many-goods", goods=3, households=200), "A latent price for each zero, and a wall"
    ),
    "linear-translog": Recipe(
        _design("linear-3", households=1500), "Six goods, and thousands of latent prices"
    ),
    "one-index": Recipe(
        _design("one-index", goods=6, households=400), "An integral for each household"
    ),
    "three-sites": Recipe(
        _design("recreation", goods=3, households=200), "Skewed satiation, from few purchases"
    ),
    "recreation": Recipe(
        _design("recreation", goods=18, households=2000), "18 goods, with strong correlations"
    ),
    "five-markets": Recipe(
        _design("many-markets", markets=5), "A fixed point inside the density, and a wall on costs"
    ),
    "many-markets": Recipe(_design("many-markets"), "A fixed point for each of 40 markets"),
    "one-market": Recipe(
        _design("one-market"), "Latent tastes of 1,000 consumers, with a heavy-tailed covariance"
    ),
}


def _pinned(name: str) -> dict[str, list[float]]:
    """The log density at the stored points, which every later release must give again."""
    pinned = {}
    for coordinates in catalogue.COORDINATES:
        target = dz.posterior(name, coordinates)
        points = target._arrays[f"pinned_{coordinates}"]
        pinned[coordinates] = [float(target.log_density(point)) for point in points]
    return pinned


@click.command()
@click.argument("name", type=click.Choice(list(RECIPES)))
def main(name: str) -> None:
    """Store the posterior NAME, unless it is stored already."""
    folder = catalogue.FOLDER / name
    if folder.exists():
        raise click.UsageError(f"{name} is stored already. Give a changed posterior a new name.")
    model = RECIPES[name].model()
    target, modes = model.sampling.unpadded.found
    modes = comparable(modes)
    density = LogDensity(target, modes[0].position, modes[0].root)
    arrays = tuning_by_name(target) | {
        "centre": density.centre,
        "root": density.root,
        "modes": density.point(np.array([mode.position for mode in modes])),
        "mode_log_densities": np.array([mode.log_density for mode in modes]),
    }
    description = {
        "family": model.name,
        "dimension": target.size,
        "rows": len(next(iter(model.tables.values()))),
        "difficulty": RECIPES[name].difficulty,
        "latent_variables": [x.name for x in target.sites if x.name in _LATENT_VARIABLES],
        "options": describe_model(model)["options"],
        "tables": {key: frames.pack(table, key, arrays) for key, table in model.tables.items()},
    }

    def store() -> None:
        np.savez_compressed(folder / catalogue.ARRAYS, allow_pickle=False, **arrays)
        (folder / catalogue.DESCRIPTION).write_text(json.dumps(description) + "\n", "utf-8")

    folder.mkdir()
    store()
    with numerics():
        for coordinates in catalogue.COORDINATES:
            points = dz.posterior(name, coordinates).initial(jax.random.key(0), 2)
            arrays[f"pinned_{coordinates}"] = np.asarray(points)
        store()
        description["pinned_log_densities"] = _pinned(name)
    store()


if __name__ == "__main__":
    main()

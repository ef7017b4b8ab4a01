"""Make a stored posterior's reference: `python -m benchmarks.references NAME`.

It pools two long runs, if they agree. One is of our default sampler, or of the nearest one that
keeps the latent variables. The other is of NumPyro's NUTS on the stored density.
"""

import importlib.metadata
import json
from dataclasses import field
from typing import Any, NamedTuple

import click
import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, PRNGKeyArray

import demandzoo as dz
from demandzoo.benchmarks import catalogue
from demandzoo.benchmarks.known import KnownPosterior, pooled
from demandzoo.benchmarks.numpyro_nuts import NumPyroNuts
from demandzoo.benchmarks.scoring import effective_size, largest_z
from demandzoo.kernels.cores import numerics
from demandzoo.kernels.layouts import STATIC
from demandzoo.kernels.samplers.sampler import Report, Sampler
from demandzoo.kernels.trees import pytree
from demandzoo.models.answers.results import Draws
from demandzoo.run.chains import Chains
from demandzoo.run.convergence import convergence, shortfalls

QUANTILES = {"q2.5": 0.025, "q50": 0.5, "q97.5": 0.975}
_MOST_DIVERGENT = 0.05  # a path that meets a wall counts as one, though it biases nothing
STATISTICS = ["mean", "sd", *QUANTILES]


@pytree
class _Pooling(Sampler):
    """Another sampler, whose draws hold only summaries of the `latent` sites."""

    name = "ours"

    inner: Sampler
    latent: tuple[str, ...] = field(metadata=STATIC)

    def init(self, key: PRNGKeyArray, chain: Array) -> object:
        return self.inner.init(key, chain)

    def step(self, key: PRNGKeyArray, state: object, iteration: Array, warmup: int) -> object:
        return self.inner.step(key, state, iteration, warmup)

    def report(self, state: object) -> Report:
        values, stats = self.inner.report(state)
        return pooled(values, self.latent), stats


class Run(NamedTuple):
    table: pd.DataFrame
    record: dict[str, Any]


def statistics_of(quantities: Draws) -> pd.DataFrame:
    """Each quantity's moments and quantiles, with their Monte Carlo standard errors."""
    draws = np.stack(list(quantities.values()))
    flat = draws.reshape(len(draws), -1)
    mean = flat.mean(1)
    sd = flat.std(1, ddof=1)
    squares = ((draws - mean[:, None, None]) / sd[:, None, None]) ** 2
    columns = {
        "mean": mean,
        "mean_se": sd / np.sqrt(effective_size(draws)),
        "sd": sd,
        "sd_se": sd * squares.std((1, 2)) / np.sqrt(effective_size(squares)) / 2,
    }
    for name, share in QUANTILES.items():
        columns[name] = np.quantile(flat, share, axis=1)
        below = (draws <= columns[name][:, None, None]) * 1.0
        errors = np.sqrt(share * (1 - share) / effective_size(below))
        columns[f"{name}_se"] = np.array(
            [
                np.ptp(np.quantile(row, np.clip([share - error, share + error], 0, 1))) / 2
                for row, error in zip(flat, errors, strict=True)
            ]
        )
    columns["kurtosis"] = (squares**2).mean((1, 2))
    return pd.DataFrame(columns, pd.Index(list(quantities), name="parameter"))


def gaps_between(one: pd.DataFrame, other: pd.DataFrame) -> pd.DataFrame:
    """The difference in each statistic, in standard errors."""
    errors = np.hypot(*(x[[f"{name}_se" for name in STATISTICS]] for x in (one, other)))
    return (one[STATISTICS] - other[STATISTICS]) / errors.set_axis(STATISTICS, axis=1)


def _combined(one: pd.DataFrame, other: pd.DataFrame) -> pd.DataFrame:
    """The average of two runs, each weighted by its effective draws of the quantity's mean."""
    sizes = [(run["sd"] / run["mean_se"]) ** 2 for run in (one, other)]
    weight = sizes[0] / sum(sizes)
    parts = one.mul(weight, axis=0), other.mul(1 - weight, axis=0)
    errors = [name for name in one if name.endswith("_se")]
    return (parts[0] + parts[1]).assign(**np.hypot(parts[0][errors], parts[1][errors]))


def _long_run(
    target: KnownPosterior, sampler: Sampler, warmup: int, chains: int, seed: int, ess: int
) -> Run:
    """Lengthen a run until it has converged, with so many effective draws of every parameter."""
    run = Chains(sampler, seed=seed, chains=chains, warmup=warmup, thin=1, method="auto")
    draws = max(ess // chains // 2, 100)
    while True:
        run.run(draws, progress=True)
        sites, stats = run.collected()
        parameters, summaries = target._quantities(sites)
        diagnostics = convergence(parameters)
        least = diagnostics[["ess_bulk", "ess_tail"]].fillna(1).min(axis=None)
        record = {
            "seed": seed,
            "chains": chains,
            "warmup": warmup,
            "draws": draws,
            "largest_r_hat": round(float(diagnostics["r_hat"].max()), 4),
            "smallest_ess": round(least),
            "divergent_share": round(float(np.mean(stats.get("diverging", 0))), 5),
        }
        click.echo(f"{target.name}, {sampler.name}: {record}", err=True)
        if least >= ess and not shortfalls(diagnostics, {}):
            return Run(statistics_of(parameters | summaries), record)
        if record["divergent_share"] > _MOST_DIVERGENT:
            raise click.ClickException(f"NUTS diverges on {target.name}. Try a higher --accept.")
        draws = int(draws * np.clip(1.1 * ess / least, 1.25, 4))


def make_reference(
    name: str, seed: int, chains: int, ess: int, accept: float, dense_mass: bool = False
) -> Run:
    """The pooled table, and the record of how it was made."""
    target = dz.posterior(name)
    sampling = target.model.sampling.unpadded
    with numerics():
        ours = sampling.with_latents(sampling.plan("auto", np.random.default_rng(seed)).sampler)
        warmup = 2 * ours.default_warmup
        first = _long_run(target, _Pooling(ours, target._latent), warmup, chains, seed, ess)
        starts = np.asarray(target.initial(jax.random.key(seed + 1), chains))
        nuts = NumPyroNuts(target._density, starts, target._latent, 500, accept, dense_mass)
        second = _long_run(target, nuts, nuts.warmup, chains, seed + 1, ess)
    gaps = gaps_between(first.table, second.table).abs()
    if not gaps.max(axis=None, skipna=False) < largest_z(gaps.size):
        raise click.ClickException(f"The two samplers disagree on {name}:\n{gaps.round(1)}")
    options = f"--seed {seed} --chains {chains} --ess {ess} --accept {accept}"
    options += " --dense-mass" if dense_mass else ""
    packages = ("demandzoo", "jax", "numpyro", "numpy")
    record = {
        "command": f"python -m benchmarks.references {name} {options}",
        "samplers": {
            f"demandzoo {type(ours).__name__}": first.record,
            "NumPyro NUTS": second.record,
        },
        "largest_z_between_samplers": round(gaps.max(axis=None), 2),
        "device": jax.devices()[0].device_kind,
        "versions": {package: importlib.metadata.version(package) for package in packages},
    }
    return Run(_combined(first.table, second.table), record)


@click.command()
@click.argument("name")
@click.option("--seed", default=1000, show_default=True, help="NUTS takes the next one.")
@click.option("--chains", default=4, show_default=True)
@click.option("--ess", default=10_000, show_default=True, help="Effective draws of each sampler.")
@click.option("--accept", default=0.95, show_default=True, help="NUTS's target acceptance rate.")
@click.option("--dense-mass", is_flag=True, help="NUTS adapts a whole covariance.")
def main(name: str, **settings: Any) -> None:
    """Make and store the reference of the posterior NAME."""
    table, record = make_reference(name, **settings)
    table.to_csv(catalogue.FOLDER / name / catalogue.REFERENCE, float_format="%.7g")
    text = json.dumps(record, indent=1) + "\n"
    (catalogue.FOLDER / name / catalogue.PROVENANCE).write_text(text, "utf-8")


if __name__ == "__main__":
    main()

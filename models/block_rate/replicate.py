"""Miyawaki, Omori and Hibiki (2010): the simulation of Table 1, and the Tokyo study."""

from collections.abc import Callable

import numpyro.distributions as dist

from demandzoo.kernels.trees import Values
from demandzoo.models.answers.replication import LOOK_ALIKE, Call, Study, beside
from demandzoo.models.block_rate.model import BlockRate
from demandzoo.models.common.priors import RootInverseGamma

_MEANS = (-0.62, 0.35, 0.090, 0.084, 0.29, 0.12)
_SDS = (0.067, 0.10, 0.11, 0.010, 0.019, 0.040)
_INEFFICIENCY = {
    True: (17.2, 96.4, 134.9, 1.7, 35.5, 49.4),
    False: (41.7, 385.4, 498.8, 2.7, 69.2, 90.9),
}


def _given(sd: str) -> Callable[[Values], dist.Normal]:
    return lambda earlier: dist.Normal(0.0, 10 * earlier[sd])


def studies(fit_many: Call, simulate: Call, seed: int) -> Study:
    simulated = simulate("two-block", seed=seed)
    priors = {
        **dict.fromkeys(("noise_sd", "heterogeneity_sd"), RootInverseGamma(0.01, 0.01)),
        **dict.fromkeys(("price_elasticity", "income_elasticity"), _given("noise_sd")),
        "effect": _given("heterogeneity_sd"),
    }
    model = BlockRate(**simulated.tables, **simulated.options, priors=priors)
    tokyo = simulate("tokyo", seed=seed)
    first, last = fit_many([model, BlockRate(**tokyo.tables, **tokyo.options, priors="paper")])
    yield (
        "Table 1, from our default sampler",
        beside(first.summary(), simulated.truth, _MEANS, _SDS),
    )
    for scale_move, published in _INEFFICIENCY.items():
        # The paper's 130,000 sweeps and its thinning, in two chains.
        settings = {"chains": 2, "warmup": 15_000, "draws": 5000, "thin": 10}
        summary = fit_many([model], sampler="gibbs", scale_move=scale_move, **settings)[0].summary()
        table = beside(summary, simulated.truth, _MEANS, _SDS)
        which = "with" if scale_move else "without"
        title = f"Table 1, from the paper's sampler {which} the scale move"
        yield (
            title,
            table.assign(inefficiency=summary["inefficiency"], published_inefficiency=published),
        )

    title = f"The Tokyo study. {LOOK_ALIKE} Its published estimates are their true values."
    yield title, last.summary()[["mean", "sd"]].assign(published_mean=tokyo.truth)

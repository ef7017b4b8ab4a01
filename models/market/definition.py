"""The market program with its priors, its simulated data, and what an edit has kept."""

import functools

import jax
import numpy as np
import numpyro.distributions as dist
from numpyro import handlers

from demandzoo.kernels.cores import numerics
from demandzoo.models.answers.results import Draws
from demandzoo.models.common.definition import Definition
from demandzoo.models.common.priors import Prior, RootInverseGamma
from demandzoo.models.market.data import Markets, padded
from demandzoo.models.market.edits import NEEDS, kept_by
from demandzoo.models.market.inputs import MarketInputs
from demandzoo.models.tables.errors import DataError


def paper_priors(random: int) -> dict[str, Prior]:
    """Appendix C.1, with every random taste treated as the paper treats all but its last."""
    priors = {
        "price_taste": dist.Normal(20.0, 10.0),
        **dict.fromkeys(("taste_mean", "cost_effect"), dist.Normal(0.0, 10.0)),
        "taste_sd": RootInverseGamma(2.5, 0.6),
        "demand_shock_sd": RootInverseGamma(2.5, 0.0006),
        "cost_shock_sd": RootInverseGamma(2.5, 0.00045),
    }
    if random:
        priors["taste_covariance"] = dist.InverseWishart(random + 4.0, 1.2 * np.eye(random))
    return priors


class MarketDefinition(Definition[Markets]):
    inputs: MarketInputs

    def paper_priors(self) -> dict[str, Prior]:
        return paper_priors(len(self.data.on_price))

    def data_with(self, drawn: Draws, rng: np.random.Generator) -> Markets | None:
        data, shape = self.data, self.data.arrays.sold.shape
        prices = padded(drawn["prices"], data.slots, shape, fill=1)
        shares = padded(drawn["shares"], data.slots, shape)
        if not np.isfinite(prices).all():
            return None
        data = data._replace(arrays=data.arrays._replace(prices=prices))
        if data.market_size is None:
            room = (shares.sum(1) < 0.99 * data.arrays.weight.sum(1)).all()
            return data._replace(shares=shares) if room and data.rows(shares).min() > 1e-8 else None
        sales = counted(shares, data.market_size, rng)
        return data._replace(sales=sales) if (sales.sum(1) < data.market_size).all() else None

    @functools.cached_property
    def kept(self) -> set[str]:
        """Which of `edits.NEEDS` the program meets."""
        if not self.edited:
            return set(NEEDS)
        # `respond` may ask first, from inside a user's own `jit` or NumPyro program.
        with jax.core.eval_context(), numerics(), handlers.block():
            return kept_by(self.program, self.data, self.probe())

    def require(self, who: str, *needs: str) -> None:
        for need in needs:
            if need not in self.kept:
                raise DataError(f"{who} cannot follow this program. It needs {NEEDS[need]}.")


def counted(shares: np.ndarray, size: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Multinomial sales. Products run along the last axis, and NaN shares give NaN sales."""
    chances = np.insert(np.nan_to_num(shares) * (1 - 1e-12), shares.shape[-1], 0, axis=-1)
    return rng.multinomial(size.astype(int), chances)[..., :-1] + 0 * shares

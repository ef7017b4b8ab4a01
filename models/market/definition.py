"""The market program with its priors, its simulated data, and what an edit has kept."""

import functools

import jax
import numpy as np
import numpyro.distributions as dist
from numpyro import handlers

from demandzoo.kernels.cores import numerics
from demandzoo.kernels.trees import Values, new_views
from demandzoo.models.answers.results import Draws
from demandzoo.models.common.definition import Definition
from demandzoo.models.common.inputs import Program
from demandzoo.models.common.priors import Prior, RootInverseGamma
from demandzoo.models.market.drawn import run
from demandzoo.models.market.edits import NEEDS, kept_by
from demandzoo.models.market.inference.moments import first_step
from demandzoo.models.market.inputs.arguments import MarketInputs
from demandzoo.models.market.inputs.data import Markets, padded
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

    def __init__(
        self,
        inputs: MarketInputs,
        function: Program,
        shipped: Program | None,
        outcomes: tuple[str, ...],
    ) -> None:
        super().__init__(inputs, function, shipped, outcomes)
        if self.edited:
            self._require_options()

    def _require_options(self) -> None:
        """A program that was written without an option's branch would ignore it in silence."""
        data = self.as_read
        called = set[str]()

        def note_steps(values: Values) -> None:
            called.update(run(self.program, values, jax.random.key(0), data).calls)

        asked = {
            "moments_of": ('estimator="moments"', data.instruments is not None),
            "with_nesting": ("`nests`", data.arrays.nests is not None),
            "with_shifts": ("`demographics`", data.shifts is not None),
            "with_conduct": ("`conduct`", bool(data.conduct)),
            "shock_freedom": ('shocks="student"', data.student),
        }
        if not any(given for _, given in asked.values()):
            return
        with numerics():
            jax.eval_shape(note_steps, self.probe())
        called.update(site.name for site in self.sites)
        for name, (option, given) in asked.items():
            if given and name not in called:
                raise DataError(
                    f"This program has no `{name}`, so it would ignore {option}. Start from the "
                    "one that `demandzoo source market` prints, or leave the option out."
                )

    @functools.cached_property
    def first_step(self) -> tuple[Markets, list[np.ndarray]]:
        with jax.core.eval_context(), numerics(), handlers.block():
            return first_step(self.program, self.sites, self.as_read, self.inputs.regression)

    @property
    def data(self) -> Markets:
        return new_views(self.first_step[0]) if self.inputs.moments else self.as_read

    def paper_priors(self) -> dict[str, Prior]:
        return paper_priors(len(self.as_read.on_price))

    def data_with(self, drawn: Draws, rng: np.random.Generator) -> Markets | None:
        if self.inputs.moments:
            raise DataError('estimator="moments" generates no data, so it has no calibration.')
        data = self.data
        shape = self.data.arrays.sold.shape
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
            return kept_by(self.program, self.as_read, self.probe())

    def require(self, who: str, *needs: str) -> None:
        for need in needs:
            if need not in self.kept:
                raise DataError(f"{who} cannot follow this program. It needs {NEEDS[need]}.")


def counted(shares: np.ndarray, size: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Multinomial sales. Products run along the last axis, and NaN shares give NaN sales."""
    chances = np.insert(np.nan_to_num(shares) * (1 - 1e-12), shares.shape[-1], 0, axis=-1)
    return rng.multinomial(size.astype(int), chances)[..., :-1] + 0 * shares

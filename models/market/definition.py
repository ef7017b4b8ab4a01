"""The market program with its priors and its data."""

import functools

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from demandzoo.kernels.trees import Values, new_views
from demandzoo.models.answers.results import Draws
from demandzoo.models.common.claims import abstract_values, concretely
from demandzoo.models.common.definition import Definition
from demandzoo.models.common.inputs import Program
from demandzoo.models.common.padding import Padded
from demandzoo.models.common.priors import Prior, RootInverseGamma
from demandzoo.models.market.inputs.arguments import MarketInputs
from demandzoo.models.market.inputs.data import Markets, padded
from demandzoo.models.market.posterior.moments import FirstStep, first_step
from demandzoo.models.market.tracing.outlines import names_in_order
from demandzoo.models.market.tracing.probes import Probes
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
        if not self.only_priors_are_swapped:
            self._require_options()

    def _require_options(self) -> None:
        """A program that was written without an option's branch would ignore it in silence."""
        data = self.as_read
        options = {  # by the step or site that shows that the program follows it
            "moments_of": ('estimator="moments"', data.has_moments),
            "figures_of": ("`evidence`", data.evidence is not None),
            "with_nesting": ("`nests`", data.arrays.nests is not None),
            "with_shifts": ("`demographics`", data.shifts is not None),
            "with_conduct": ("`conduct`", bool(data.conduct)),
            "shock_freedom": ('shocks="student"', data.student),
        }
        asked = {name: option for name, (option, given) in options.items() if given}
        if not asked:
            return
        with concretely():
            reached = names_in_order(self.program, abstract_values(self.sites), data)
        for name, option in asked.items():
            if name not in reached:
                raise DataError(
                    f"This program has no `{name}`, so it would ignore {option}. Start from the "
                    "one that `demandzoo source market` prints, or leave the option out."
                )

    def pad(self, data: Markets) -> Padded | None:
        """A row for every cell of the markets' arrays. With sales, a row has a latent variable."""
        if data.sales is not None:
            return None
        cells = data.arrays.sold.size
        counts = 1.0 * (np.arange(cells) < len(data.slots))
        return Padded(data._replace(slots=np.resize(data.slots, cells), row_counts=counts), {})

    @functools.cached_property
    def first_step(self) -> FirstStep:
        with concretely():
            return first_step(self.program, self.sites, self.padded, self.inputs.regressions)

    def weighted(self, data: Markets) -> Markets:
        """`data`, with the estimated covariance of any moments."""
        if not data.has_moments:
            return data
        return data._replace(instruments=new_views(self.first_step.instruments))

    @property
    def data(self) -> Markets:
        return self.weighted(self.as_read)

    @functools.cached_property
    def probes(self) -> Probes:
        """What the numerical tests of the questions' claims share."""
        data = self.as_read._replace(evidence=None)
        return Probes(self.program, data, [site.name for site in self.sites])

    def trial_values(self) -> list[Values]:
        """Arbitrary values, and then some with demand so elastic that costs should be positive."""
        typical = self.as_read.typical
        elastic = {
            "price_taste": 3 * typical.price_taste,
            "taste_sd": typical.taste_sd / 3,
            "taste_covariance": np.diag(typical.taste_sd / 3) ** 2,
        }
        shapes = {site.name: site.shape for site in self.sites}
        usable = {k: jnp.asarray(x) for k, x in elastic.items() if shapes.get(k) == np.shape(x)}
        return [self.probe(), self.probe() | usable]

    def paper_priors(self) -> dict[str, Prior]:
        return paper_priors(len(self.as_read.on_price))

    def data_with(self, drawn: Draws, rng: np.random.Generator) -> Markets | None:
        if self.inputs.moments:
            raise DataError('estimator="moments" generates no data, so it has no calibration.')
        if self.as_read.evidence is not None:
            raise DataError("No `evidence` is generated, so calibrate a model without it.")
        data = self.data
        shape = self.data.arrays.sold.shape
        prices = padded(drawn["prices"], data.slots, shape, fill=1)
        shares = padded(drawn["shares"], data.slots, shape)
        if not np.isfinite(prices).all():
            return None
        data = data._replace(arrays=data.arrays._replace(prices=prices))
        if data.market_size is None:
            leaves_outside_share = (shares.sum(1) < 0.99 * data.arrays.weight.sum(1)).all()
            is_invertible = leaves_outside_share and data.rows(shares).min() > 1e-8
            return data._replace(shares=shares) if is_invertible else None
        sales = counted(shares, data.market_size, rng)
        return data._replace(sales=sales) if (sales.sum(1) < data.market_size).all() else None


def counted(shares: np.ndarray, size: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Multinomial sales. Products run along the last axis, and NaN shares give NaN sales."""
    chances = np.insert(np.nan_to_num(shares) * (1 - 1e-12), shares.shape[-1], 0, axis=-1)
    return rng.multinomial(size.astype(int), chances)[..., :-1] + 0 * shares

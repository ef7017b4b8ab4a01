"""The translog's program and priors, and the refusals of questions that an edit defeats."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, PRNGKeyArray

from demandzoo.kernels.trees import Values
from demandzoo.models.answers.results import Draws
from demandzoo.models.common.claims import Claim
from demandzoo.models.common.padding import Padded
from demandzoo.models.common.priors import Prior
from demandzoo.models.common.programs import Program, log_joint, recorded, trace_at
from demandzoo.models.common.surveys.definition import SurveyDefinition
from demandzoo.models.tables.errors import DataError
from demandzoo.models.translog import claims
from demandzoo.models.translog.distribution import inherits
from demandzoo.models.translog.inputs.arguments import TranslogInputs
from demandzoo.models.translog.inputs.data import Survey, zeros_of
from demandzoo.models.translog.inputs.padding import padded_survey


class TranslogDefinition(SurveyDefinition[Survey]):
    inputs: TranslogInputs
    row_sites = frozenset({"gap"})
    slope_sites = ("centred_beta", "slope")

    def __init__(
        self,
        inputs: TranslogInputs,
        function: Program,
        shipped: Program | None,
        outcomes: tuple[str, ...],
    ) -> None:
        super().__init__(inputs, function, shipped, outcomes)
        if self.data.one_index is not None:
            self.claims.require(claims.TAKES_ONE_INDEX, "This choice of slopes")
        if self.data.engel_scales is not None:
            self.claims.require(claims.TAKES_ENGEL, "This form")
        if self.data.student:
            self.claims.require(claims.TAKES_FREEDOM, "This choice of errors")

    def pad(self, data: Survey) -> Padded | None:
        return padded_survey(data)

    def paper_priors(self) -> Mapping[str, Prior]:
        """The paper names its families and gives no values. These are diffuse members of them."""
        if self.data.one_index is not None:
            raise DataError('The paper has no priors for slopes="one-index". Leave `priors` out.')
        size = len(self.inputs.goods) - 1
        normal = dict.fromkeys(
            ("centred_alpha", "centred_effect", "centred_beta"), dist.Normal(0.0, 10.0)
        )
        return normal | {"centred_covariance": dist.InverseWishart(size + 0.0, 1e-4 * np.eye(size))}

    @staticmethod
    def generate(
        program: Program, _: Values, key: PRNGKeyArray, blank: Survey
    ) -> tuple[Values, Array]:
        prior_key, error_key = jax.random.split(key)
        trace = trace_at(program, blank, {}, prior_key)
        distribution = trace["shares"]["fn"]
        allowed = jnp.isfinite(log_joint(trace, without=["shares"]))
        if not inherits(distribution, "sample"):
            return recorded(trace), allowed & jnp.isfinite(trace["shares"]["value"]).all()
        choice, coherent = distribution.choice(error_key)
        return recorded(trace) | {"shares": choice.shares}, allowed & coherent

    def data_with(self, drawn: Draws, rng: np.random.Generator) -> Survey | None:
        self.require_generating()
        self.require_calibration()
        shares = drawn["shares"]
        if self.data.one_index is not None:
            return self.data._replace(shares=shares)
        small = self.inputs.rows <= 100
        if not shares.any(0).all() or (small and (shares == 0).sum() != len(self.data.zeros.row)):
            return None  # small surveys keep one count of zeros, so that they share a compilation
        return self.data._replace(shares=shares, zeros=zeros_of(shares, self.data.structure, small))

    def _here_and_at(self, claim: Claim, asked: Survey | None) -> list[Claim]:
        """The claim, and the same on a question's own data unless identity settles it for all."""
        if asked is None or self.claims.holds(*claim.follows_from):
            return [claim]
        return [claim, claims.asked_about(claim, asked)]

    def require_generating(self) -> None:
        for claim in (claims.OBSERVES_SHARES, claims.DRAWS_MATCH_DENSITY, claims.GENERATES_SHARES):
            self.claims.require(claim, "This answer")

    def require_other_households(self, asked: Survey) -> None:
        self.require_generating()
        for claim in self._here_and_at(claims.OTHER_HOUSEHOLDS, asked):
            self.claims.require(claim, "An answer for other households")

    def require_price_response(self, asked: Survey | None = None) -> None:
        """`asked` holds the fitted households at the prices that a question is about."""
        self.require_generating()
        for claim in self._here_and_at(claims.OWN_PRICES, asked):
            self.claims.require(claim, "A change of prices")

    def require_derivatives(self) -> None:
        self.require_price_response()
        for claim in (claims.DIFFERENTIABLE_DRAWS, claims.BUDGET_MOVES):
            self.claims.require(claim, "A derivative of demand")

    @property
    def has_one_index(self) -> bool:
        """Whether prices act through the slopes of OneIndexShares alone."""
        return self.data.one_index is not None and self.claims.holds(claims.HAS_ONE_INDEX)

    def has_utility(self, asked: Survey) -> bool:
        """Whether demand comes from a translog utility, at the fitted prices and those `asked`.

        Under tobit corners, it does so only for households that are at no corner.
        """
        if self.data.one_index is not None:
            return self.has_one_index and self.claims.holds(claims.BUDGET_MOVES)
        needed = self._here_and_at(claims.PRICES_ACT_THROUGH_BETA, asked)
        return self.claims.holds(*needed, claims.SYMMETRIC_BETA, claims.BUDGET_MOVES)

"""The distribution of the budget shares, and the parameters in users' units."""

import math

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Array, PRNGKeyArray

from demandzoo.kernels.households import Goods, Rows
from demandzoo.kernels.translog.choice import Choice, choose, with_curves
from demandzoo.kernels.translog.density import (
    Engel,
    System,
    log_determinants,
    log_rows,
    precisions,
)
from demandzoo.kernels.translog.gaps import GapPrior, draw_gaps
from demandzoo.kernels.translog.restrictions import completed
from demandzoo.kernels.translog.slopes import Slopes, joined
from demandzoo.kernels.trees import Values
from demandzoo.models.common.programs import Program, trace_at
from demandzoo.models.tables.errors import DataError
from demandzoo.models.translog.coherency import coherency_of
from demandzoo.models.translog.corners import Corners, corners_of
from demandzoo.models.translog.inputs.data import Survey, sites_by_group

jax.tree_util.register_dataclass(Survey)


class BudgetShares(dist.Distribution):
    """All households' shares: s·D = intercept + β(x − z) + ε, with ε normal.

    `engel`, as [power, good], adds EASI's curves. `freedom` makes ε Student. Under `slopes_by`,
    `beta` has one matrix for each group.

    `log_prob` is the joint density of the shares and of `gap`, which holds z for each zero. It is
    zero where coherency fails. `sample` needs no gaps: it solves for each household's corner.
    A subclass with other errors overrides `log_prob`, and either `errors_from` or `sample`.
    """

    support = dist.constraints.independent(dist.constraints.nonnegative, 2)
    pytree_data_fields = ("system", "data", "gaps")

    def __init__(
        self,
        intercept: Goods,
        beta: Slopes,
        covariance: Array,
        data: Survey,
        gap: Array | None,
        engel: Array | None = None,
        freedom: Array | None = None,
    ) -> None:
        groups = data.structure.group_shape
        if groups and jnp.shape(beta)[:-2] != groups:
            raise DataError(
                "Under `slopes_by`, BudgetShares takes a `beta` for each group. Start from the "
                "program that `demandzoo source translog` prints."
            )
        if jnp.ndim(beta) != 2 + len(groups) or jnp.ndim(covariance) != 2:
            raise DataError(
                "BudgetShares takes one `beta` and one `covariance`. For slopes that differ by "
                "group, give `slopes_by`. Otherwise add their product with `data.log_prices` to "
                "the intercept."
            )
        self.data = data
        response = self.corners.response(beta)
        virtual = float(self.corners.gaps_are_prices)
        curves = None if engel is None else Engel(engel, jnp.asarray(virtual))
        prices = jnp.asarray(data.log_prices)
        group = data.structure.group
        self.system = System(intercept, beta, covariance, prices, response, curves, freedom, group)
        self.gaps = jnp.zeros(intercept.shape)
        if gap is not None:
            self.gaps = self.gaps.at[data.zeros.row, data.zeros.good].set(gap)
        super().__init__(event_shape=intercept.shape)

    @property
    def corners(self) -> Corners:
        return corners_of(self.data)

    @property
    def has_fixed_denominator(self) -> bool:
        """Whether D is one at any gaps, as in the linear form with virtual prices."""
        return self.data.linear and self.corners.gaps_are_prices

    def keeps_its_form(self) -> Array:
        """Whether β's rows add to zero, where that is what fixes D."""
        if not self.has_fixed_denominator:
            return jnp.array(True)
        return jnp.allclose(self.system.beta.sum(-1), 0)

    def errors_from(self, normal: Array) -> Goods:
        """The errors of all goods, from standard normal draws for all but the last."""
        return completed(normal @ jnp.linalg.cholesky(self.system.covariance).T)

    def spreads(self, key: PRNGKeyArray, count: int) -> Array:
        """A column of the factors that turn normal errors into Student ones."""
        if (freedom := self.system.freedom) is None:
            return jnp.ones((count, 1))
        return precisions(jax.random.fold_in(key, 1), jnp.zeros((count, 1)), 0, freedom) ** -0.5

    def slopes_for(self, rows: Goods) -> Array:
        """β for these rows, in which each household may be repeated in a run of equal length."""
        beta = self.system.own_beta
        return beta if beta.ndim == 2 else jnp.repeat(beta, len(rows) // len(beta), 0)

    def choice_at(self, market: Goods, log_prices: Goods) -> tuple[Choice, Goods]:
        """The choices at these numerators, and the numerators with any Engel curves added."""
        beta = self.slopes_for(market)
        engel = self.system.engel
        tobit = self.data.tobit
        if engel is None:
            return choose(market, beta, tobit), market
        market, found = with_curves(market, log_prices, beta, engel, tobit)
        choice = choose(market, beta, tobit)
        return choice._replace(solved=choice.solved & found), market

    def choice(self, key: PRNGKeyArray) -> tuple[Choice, Array]:
        """Every household's choice at new errors, and whether the system is coherent there."""
        rows, goods = self.event_shape
        standard = jax.random.normal(key, (rows, goods - 1)) * self.spreads(key, rows)
        market = self.system.at_market_prices(self.errors_from(standard))
        choice = self.choice_at(market, self.system.log_prices)[0]
        return choice, choice.solved.all() & self.coherent(choice.gaps, choice.shares)

    def sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> Array:
        def one(key: PRNGKeyArray) -> Goods:
            choice = self.choice(key)[0]
            return jnp.where(choice.solved[:, None], choice.shares, jnp.nan)

        keys = jax.random.split(key, math.prod(sample_shape))
        return jax.lax.map(one, keys).reshape(self.shape(sample_shape))

    def coherent(self, gaps: Goods, shares: Goods) -> Array:
        system, gaps = jax.lax.stop_gradient((self.system, gaps))
        return coherency_of(self.data).holds(system, shares, gaps)

    def log_prob(self, value: Goods) -> Array:
        total = log_rows(self.system, value, self.gaps)
        regimes = self.corners.determinant_regimes(self.data)
        total += log_determinants(joined(self.system.beta), regimes)
        possible = self.coherent(self.gaps, value)
        if value is not self.data.shares:  # other shares must have their zeros where the gaps are
            possible &= ((value == 0) == (self.gaps > 0)).all()
        return jnp.where(possible & ~jnp.isnan(total), total, -jnp.inf)

    def squared_errors(self, gaps: Goods) -> Rows:
        """Each household's ε'Σ⁻¹ε, at the observed shares and these gaps."""
        errors, _ = self.system.errors(jnp.asarray(self.data.shares), gaps)
        return ((errors @ self.system.whitener()) ** 2).sum(1)

    def next_weights(self, key: PRNGKeyArray, gaps: Goods) -> Rows | None:
        """Each household's precision. Given it, Student errors are normal."""
        if (freedom := self.system.freedom) is None:
            return None
        size = len(self.system.covariance)
        return precisions(jax.random.fold_in(key, 1), self.squared_errors(gaps), size, freedom)

    def next_gaps(
        self,
        key: PRNGKeyArray,
        gaps: Goods,
        log_prior: GapPrior | None = None,
        weights: Rows | None = None,
    ) -> Goods:
        """One sweep of a chain whose limit is the gaps' posterior, given these parameters."""
        return draw_gaps(
            key,
            self.system,
            jnp.asarray(self.data.shares),
            gaps,
            jnp.asarray(self.data.zeros.by_good),
            self.has_fixed_denominator,
            coherency_of(self.data).row_test(self.system.beta),
            log_prior,
            self.next_weights(key, gaps) if weights is None else weights,
        )

    def next_gap(
        self, key: PRNGKeyArray, sweeps: int | Array, log_prior: GapPrior | None = None
    ) -> Array:
        """The site `gap`, after that many sweeps from its present value."""

        def sweep(number: Array, gaps: Goods) -> Goods:
            return self.next_gaps(jax.random.fold_in(key, number), gaps, log_prior)

        gaps = jax.lax.fori_loop(0, sweeps, sweep, self.gaps)
        return gaps[self.data.zeros.row, self.data.zeros.good]


def distribution_at(program: Program, data: Survey, values: Values) -> dist.Distribution:
    """The program's distribution of 'shares'. A stand-in for their value spares drawing them."""
    even = jnp.full(data.log_prices.shape, 1 / data.log_prices.shape[1])
    return trace_at(program, data, values | {"shares": even})["shares"]["fn"]


def inherits(distribution: dist.Distribution, *methods: str) -> bool:
    """Whether a distribution is a `BudgetShares` that overrides none of these methods."""
    return isinstance(distribution, BudgetShares) and all(
        getattr(type(distribution), name) is getattr(BudgetShares, name) for name in methods
    )


def in_users_units(
    alpha: Array, effect: Array, beta: Slopes, covariance: Array, data: Survey
) -> dict[str, Array]:
    """Undo the centring of prices and the standardising of demographics.

    In the non-linear form that rescales everything, because D must be one where x is zero. What
    then depends on a group's β is given for each group.
    """
    if beta.ndim > 2:
        by_group = jax.vmap(lambda one: in_users_units(alpha, effect, one, covariance, data))(beta)
        return {name: x if name in sites_by_group(data) else x[0] for name, x in by_group.items()}
    typical = data.typical
    scale = 1 / (1 - beta.sum(0) @ typical.log_prices)
    effect = effect.T / typical.demographic_sd[None]
    full_covariance = completed(completed(covariance).T)
    sd = jnp.sqrt(jnp.diag(full_covariance))
    reported = {
        "alpha": scale * (alpha - beta @ typical.log_prices - effect @ typical.demographics),
        "beta": scale * beta,
        "effect": scale * effect,
        "error_sd": jnp.abs(scale) * sd,
        "error_corr": full_covariance / jnp.outer(sd, sd),
    }
    return {name: value for name, value in reported.items() if value.size}

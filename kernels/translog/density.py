"""The joint density of budget shares and price gaps.

With x = log(price/budget), gaps z ≥ 0 (log market price less log virtual price) and e all ones,

    s·D = α + β(x − z) + ε,    D = 1 + e'β(x − z) > 0,    s_k·z_k = 0.

A row that leaves m of K goods unbought, the set Z, has the density
N(ε; 0, Σ)·|det β_ZZ|·D^(K−m−1). Under tobit corners the gaps are minus the negative latent shares.
That is the same formula with −I in place of β wherever it multiplies z.

EASI (Lewbel and Pendakur 2009) adds Engel curves m(y) to the linear form. With π = x − z, log real
spending is y = −x's + π'βπ/2, and the density gains the factor 1 + π'm′(y). Under tobit, π is x and
y is worked from the latent shares.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import gammaln
from jaxtyping import Array, Float, PRNGKeyArray

from demandzoo.kernels.households import Goods, Rows, row_sums
from demandzoo.kernels.layouts import Numbers, Regimes
from demandzoo.kernels.normal import LOG_ROOT_TWO_PI
from demandzoo.kernels.translog.slopes import Slopes, dot, own, times

Square = Float[Array, "good good"]


class Engel(NamedTuple):
    """EASI's Engel curves m(y): for each good, a polynomial in log real spending.

    Its methods take one β, or one for each household.
    """

    coefficients: Numbers  # [power, good]: of y, y², and so on
    virtual: Numbers  # one where a gap is a change of price, and zero under tobit

    def at(self, y: Rows) -> tuple[Goods, Goods]:
        """The curves m(y), and their derivatives m′(y)."""
        count = len(self.coefficients)
        powers = jnp.stack([y**power for power in range(count + 1)], axis=1)
        differentiated = self.coefficients * jnp.arange(1, count + 1)[:, None]
        return powers[:, 1:] @ self.coefficients, powers[:, :-1] @ differentiated

    def real_spending(
        self, beta: Square, prices: Goods, shares: Goods, gaps: Goods
    ) -> tuple[Rows, Goods]:
        """Log real spending y, and the log prices π at which the household acts."""
        faced = prices - self.virtual * gaps
        negative = (1 - self.virtual) * gaps
        latent = shares * (1 + row_sums(negative)[:, None]) - negative
        return row_sums(faced * (times(faced, beta) / 2 - latent)), faced

    def implied(
        self, beta: Square, prices: Goods, shares: Goods, gaps: Goods
    ) -> tuple[Goods, Rows]:
        """The curves m(y) at these shares, and the derivative of log cost in y, 1 + π'm′(y)."""
        y, faced = self.real_spending(beta, prices, shares, gaps)
        curves, derivatives = self.at(y)
        return curves, 1 + row_sums(faced * derivatives)

    def along(
        self, k: Array, beta: Square, prices: Goods, shares: Goods, gaps: Goods, whitener: Array
    ) -> Callable[[Rows], tuple[Array, Rows]]:
        """The whitened curves and the derivative of log cost, as functions of good k's gap.

        That gap must be zero in `gaps`. Real spending is quadratic in it, so the function is cheap.
        """
        start, faced = self.real_spending(beta, prices, shares, gaps)
        under_tobit = faced[:, k] - row_sums(faced * shares)
        y_per_gap = jnp.where(self.virtual, shares[:, k] - dot(faced, beta[..., k, :]), under_tobit)
        coefficients = jnp.asarray(self.coefficients)
        white = coefficients @ whitener
        costs = coefficients @ faced.T

        def implied(gap: Rows) -> tuple[Array, Rows]:
            y = start + gap * (y_per_gap + self.virtual * gap * beta[..., k, k] / 2)
            curves = jnp.zeros((len(y), whitener.shape[1]))
            marginal_cost = jnp.ones(len(y))
            for n, coefficient in enumerate(coefficients[:, k]):
                curves += y[:, None] ** (n + 1) * white[n][None]
                marginal_cost += (n + 1) * y**n * (costs[n] - self.virtual * gap * coefficient)
            return curves, marginal_cost

        return implied


class System(NamedTuple):
    """A demand system at each household's prices."""

    intercept: Goods  # α, with the demographics' shift
    beta: Slopes
    covariance: Float[Array, "good-1 good-1"]  # without the last error: minus the others' sum
    log_prices: Goods  # x
    response: Slopes  # what multiplies the gaps: β, or −I under tobit
    engel: Engel | None = None
    freedom: Array | None = None  # of Student errors, whose scale matrix is then `covariance`
    group: "Numbers | None" = None  # each household's, if `beta` and `response` are by group

    @property
    def own_beta(self) -> Array:
        return own(self.beta, self.group)

    def at_market_prices(self, error: Goods | float = 0.0) -> Goods:
        return self.intercept + times(self.log_prices, self.own_beta) + error

    def errors(self, shares: Goods, gaps: Goods) -> tuple[Goods, Float[Array, " household"]]:
        """The errors ε, and the denominators D, that these shares and gaps imply."""
        numerator = self.at_market_prices() - times(gaps, own(self.response, self.group))
        total = row_sums(numerator)
        if self.engel is not None:
            numerator += self.engel.implied(self.own_beta, self.log_prices, shares, gaps)[0]
        return shares * total[:, None] - numerator, total

    def log_jacobians(self, shares: Goods, gaps: Goods, total: Rows) -> Rows:
        """Each row's, without its determinant. It is NaN where D or marginal cost is negative."""
        logs = free_shares(shares) * jnp.log(total)
        if self.engel is not None:
            logs += jnp.log(self.engel.implied(self.own_beta, self.log_prices, shares, gaps)[1])
        return logs

    def whitener(self) -> Float[Array, "good good-1"]:
        """ε times this matrix is standard normal."""
        root = jnp.linalg.cholesky(self.covariance)
        inverse = solve_triangular(root, jnp.eye(len(root)), lower=True)
        return jnp.concatenate([inverse.T, jnp.zeros((1, len(root)))])


def block_inverses(
    beta: Square, goods: Array | np.ndarray
) -> tuple[Array, Float[Array, "slot slot regime"]]:
    """log det(−β_ZZ), NaN unless it is positive definite, and (−β_ZZ)⁻¹, by the sweep operator."""
    slots = jnp.arange(len(goods))
    padding = jnp.eye(len(goods))[..., None] * (goods == len(beta))[None]
    blocks = jnp.pad(-beta, (0, 1))[goods[:, None], goods[None]] + padding

    def sweep(block: Array, k: Array) -> tuple[Array, Array]:
        pivot = block[k, k]
        is_pivot = slots == k
        row = block[k] - is_pivot[:, None]
        column = block[:, k] - is_pivot[:, None]
        swept = block - column[:, None] * (row / pivot[None])[None]
        return swept - 2 * (is_pivot[:, None] & is_pivot[None])[..., None], jnp.log(pivot)

    swept, logs = jax.lax.scan(sweep, blocks, slots)
    return logs.sum(0), -swept


@jax.custom_jvp
def log_determinants(beta: Square, regimes: tuple[Regimes, ...]) -> Array:
    """Σ log det(−β_ZZ) over households. The work is per regime that occurs, not per row."""
    return sum((block_inverses(beta, goods)[0] @ count for goods, count in regimes), jnp.zeros(()))


@log_determinants.defjvp
def _log_determinants_jvp(
    primals: tuple[Square, tuple[Regimes, ...]], tangents: tuple[Square, object]
) -> tuple[Array, Array]:
    beta, regimes = primals
    total = jnp.zeros(())
    gradient = jnp.zeros((len(beta) + 1,) * 2)
    for goods, count in regimes:
        logs, inverse = block_inverses(beta, goods)
        total += logs @ count
        gradient = gradient.at[goods[:, None], goods[None]].add(-inverse * count[None, None])
    return total, (gradient[:-1, :-1].T * tangents[0]).sum()


def determinant_curvature(beta: Square, regimes: tuple[Regimes, ...]) -> Array:
    """Minus the Hessian of `log_determinants`, over the flattened β."""
    size = len(beta)
    total = jnp.zeros((size**2,) * 2)
    for goods, count in regimes:
        selection = jax.nn.one_hot(goods, size)
        inverses = jnp.einsum(
            "ari,abr,brj->rij", selection, block_inverses(beta, goods)[1], selection
        )
        inverses = inverses.reshape(len(count), -1)
        total += (inverses * count[:, None]).T @ inverses
    return total.reshape((size,) * 4).transpose(1, 2, 0, 3).reshape(total.shape)


def free_shares(shares: Goods) -> Float[Array, " household"]:
    """K − m − 1, the power of D."""
    return (shares > 0).sum(1) - 1.0


def log_standard(squares: Array, size: Array | int, freedom: Array | None) -> Array:
    """The standard normal or Student log density, at a point of this squared length."""
    if freedom is None:
        return -squares / 2 - size * LOG_ROOT_TWO_PI
    constant = gammaln((freedom + size) / 2) - gammaln(freedom / 2)
    constant -= size / 2 * jnp.log(freedom * jnp.pi)
    return constant - (freedom + size) / 2 * jnp.log1p(squares / freedom)


def precisions(key: PRNGKeyArray, squares: Array, size: Array | int, freedom: Array) -> Array:
    """Draw the precisions of Student vectors of this size, given their squared lengths.

    A Student vector is a normal one, divided by the root of a precision that is gamma distributed.
    """
    return 2 * jax.random.gamma(key, (freedom + size) / 2, squares.shape) / (freedom + squares)


def log_rows(system: System, shares: Goods, gaps: Goods) -> Array:
    """The log density of all rows, without the determinants. It is NaN where some D is negative."""
    errors, total = system.errors(shares, gaps)
    whitener = system.whitener()
    size = whitener.shape[1]
    standard = log_standard((errors @ whitener) ** 2 @ jnp.ones(size), size, system.freedom)
    constant = len(shares) * jnp.log(jnp.diag(whitener)).sum()
    return constant + (standard + system.log_jacobians(shares, gaps, total)).sum()

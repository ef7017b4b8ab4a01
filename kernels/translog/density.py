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
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from demandzoo.kernels.layouts import Numbers, Regimes
from demandzoo.kernels.normal import LOG_ROOT_TWO_PI

Goods = Float[Array, "household good"]
Rows = Float[Array, " household"]
Square = Float[Array, "good good"]


def row_sums(values: Goods) -> Rows:
    """On a CPU, a product sums short rows several times faster than a reduction."""
    return values @ jnp.ones(values.shape[1])


class Engel(NamedTuple):
    coefficients: Numbers  # [power, good]: of y, y², and so on
    virtual: Numbers  # one where a gap is a change of price, and zero under tobit

    def at(self, y: Rows) -> tuple[Goods, Goods]:
        """m(y) and m′(y)."""
        count = len(self.coefficients)
        powers = jnp.stack([y**power for power in range(count + 1)], axis=1)
        slopes = self.coefficients * jnp.arange(1, count + 1)[:, None]
        return powers[:, 1:] @ self.coefficients, powers[:, :-1] @ slopes

    def real_spending(
        self, beta: Square, prices: Goods, shares: Goods, gaps: Goods
    ) -> tuple[Rows, Goods]:
        """y and π."""
        faced = prices - self.virtual * gaps
        negative = (1 - self.virtual) * gaps
        latent = shares * (1 + row_sums(negative)[:, None]) - negative
        return row_sums(faced * (faced @ beta / 2 - latent)), faced

    def implied(
        self, beta: Square, prices: Goods, shares: Goods, gaps: Goods
    ) -> tuple[Goods, Rows]:
        """m(y), and the slope of log cost in y."""
        y, faced = self.real_spending(beta, prices, shares, gaps)
        curves, slopes = self.at(y)
        return curves, 1 + row_sums(faced * slopes)

    def along(
        self, k: Array, beta: Square, prices: Goods, shares: Goods, gaps: Goods, whitener: Array
    ) -> Callable[[Rows], tuple[Array, Rows]]:
        """`implied`, whitened, as good k's gap rises from zero in `gaps`. y is quadratic in it."""
        start, faced = self.real_spending(beta, prices, shares, gaps)
        tobit = faced[:, k] - row_sums(faced * shares)
        slope = jnp.where(self.virtual, shares[:, k] - faced @ beta[k], tobit)
        coefficients = jnp.asarray(self.coefficients)
        white = coefficients @ whitener
        costs = coefficients @ faced.T

        def implied(gap: Rows) -> tuple[Array, Rows]:
            y = start + gap * (slope + self.virtual * gap * beta[k, k] / 2)
            curves = jnp.zeros((len(y), whitener.shape[1]))
            rise = jnp.ones(len(y))
            for n, own in enumerate(coefficients[:, k]):
                curves += y[:, None] ** (n + 1) * white[n][None]
                rise += (n + 1) * y**n * (costs[n] - self.virtual * gap * own)
            return curves, rise

        return implied


class System(NamedTuple):
    """A demand system at each household's prices."""

    intercept: Goods  # α, with the demographics' shift
    beta: Square
    covariance: Float[Array, "good-1 good-1"]  # without the last error: minus the others' sum
    log_prices: Goods  # x
    response: Square  # what multiplies the gaps: β, or −I under tobit
    engel: Engel | None = None
    freedom: Array | None = None  # of Student errors, whose scale matrix is then `covariance`

    def at_market_prices(self, error: Goods | float = 0.0) -> Goods:
        return self.intercept + self.log_prices @ self.beta + error

    def errors(self, shares: Goods, gaps: Goods) -> tuple[Goods, Float[Array, " household"]]:
        """ε and D."""
        numerator = self.at_market_prices() - gaps @ self.response
        total = row_sums(numerator)
        if self.engel is not None:
            numerator += self.engel.implied(self.beta, self.log_prices, shares, gaps)[0]
        return shares * total[:, None] - numerator, total

    def log_jacobians(self, shares: Goods, gaps: Goods, total: Rows) -> Rows:
        """Apart from the determinants. They are NaN where D, or the slope of cost, is negative."""
        logs = free_shares(shares) * jnp.log(total)
        if self.engel is not None:
            logs += jnp.log(self.engel.implied(self.beta, self.log_prices, shares, gaps)[1])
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
        row, column = (line - (slots == k)[:, None] for line in (block[k], block[:, k]))
        swept = block - column[:, None] * (row / pivot[None])[None]
        return swept - 2 * ((slots == k)[:, None] & (slots == k)[None])[..., None], jnp.log(pivot)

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
    slope = jnp.zeros((len(beta) + 1,) * 2)
    for goods, count in regimes:
        logs, inverse = block_inverses(beta, goods)
        total += logs @ count
        slope = slope.at[goods[:, None], goods[None]].add(-inverse * count[None, None])
    return total, (slope[:-1, :-1].T * tangents[0]).sum()


def determinant_curvature(beta: Square, regimes: tuple[Regimes, ...]) -> Array:
    """Minus the Hessian of `log_determinants`, over the flattened β."""
    size = len(beta)
    total = jnp.zeros((size**2,) * 2)
    for goods, count in regimes:
        place = jax.nn.one_hot(goods, size)
        whole = jnp.einsum("ari,abr,brj->rij", place, block_inverses(beta, goods)[1], place)
        whole = whole.reshape(len(count), -1)
        total += (whole * count[:, None]).T @ whole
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
    """A Student vector is a normal one over the root of a gamma. This draws that, given it."""
    return 2 * jax.random.gamma(key, (freedom + size) / 2, squares.shape) / (freedom + squares)


def log_rows(system: System, shares: Goods, gaps: Goods) -> Array:
    """The log density of all rows, without the determinants. It is NaN where some D is negative."""
    errors, total = system.errors(shares, gaps)
    whitener = system.whitener()
    size = whitener.shape[1]
    standard = log_standard((errors @ whitener) ** 2 @ jnp.ones(size), size, system.freedom)
    constant = len(shares) * jnp.log(jnp.diag(whitener)).sum()
    return constant + (standard + system.log_jacobians(shares, gaps, total)).sum()


def positive_definite(matrices: Float[Array, "size size *batch"]) -> Bool[Array, "*batch"]:
    """By elimination, with the batch last so that it vectorises."""
    positive = matrices[0, 0] > 0
    while len(matrices) > 1:
        column = matrices[1:, 0]
        matrices = matrices[1:, 1:] - column[:, None] * (column / matrices[:1, 0])[None]
        positive &= matrices[0, 0] > 0
    return positive


def concave(beta: Square, linear: bool) -> Array:
    """Whether β is negative definite, apart from the direction e that the linear form fixes."""
    block = beta[:-1, :-1] if linear else beta
    return jnp.isfinite(jnp.linalg.cholesky(-block)).all()


def globally_coherent(beta: Square, linear: bool) -> Array:
    """The conditions on β of van Soest and Kooreman (1990). D > 0 is tested by the density."""
    return concave(beta, linear) & (linear or (beta.sum(1) <= 0).all())


def locally_coherent(
    beta: Square, shares: Goods, total: Float[Array, " household"], linear: bool
) -> Bool[Array, " household"]:
    """Whether ss' − diag(s) + (I − se')β(I − es')/D is negative semidefinite in each row.

    The matrix sends e to zero, so one good is dropped. A concave β spares the test.
    """

    def test() -> Array:
        s = shares.T[:-1]
        sums = beta.sum(1)
        mixed = sums[:-1, None] + s * (total[None] + sums.sum()) / -2
        cross = s[:, None] * mixed[None] + mixed[:, None] * s[None]
        own = jnp.eye(len(s))[..., None] * (s * total[None])[None]
        return positive_definite(own + cross - beta[:-1, :-1, None])

    passed = jax.lax.cond(concave(beta, linear), lambda: jnp.ones(len(total), bool), test)
    return passed & (total > 0)

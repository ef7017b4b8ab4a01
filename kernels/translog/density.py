"""The joint density of budget shares and price gaps.

With x = log(price/budget), gaps z ≥ 0 (log market price less log virtual price) and e all ones,

    s·D = α + β(x − z) + ε,    D = 1 + e'β(x − z) > 0,    s_k·z_k = 0.

A row that leaves m of K goods unbought, the set Z, has the density
N(ε; 0, Σ)·|det β_ZZ|·D^(K−m−1). Under tobit corners the gaps are minus the negative latent shares.
That is the same formula with −I in place of β wherever it multiplies z.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float

from demandzoo.kernels.layouts import Regimes
from demandzoo.kernels.normal import LOG_ROOT_TWO_PI

Goods = Float[Array, "household good"]
Square = Float[Array, "good good"]


class System(NamedTuple):
    """A demand system at each household's prices."""

    intercept: Goods  # α, with the demographics' shift
    beta: Square
    covariance: Float[Array, "good-1 good-1"]  # without the last error: minus the others' sum
    log_prices: Goods  # x
    response: Square  # what multiplies the gaps: β, or −I under tobit

    def at_market_prices(self, error: Goods | float = 0.0) -> Goods:
        return self.intercept + self.log_prices @ self.beta + error

    def errors(self, shares: Goods, gaps: Goods) -> tuple[Goods, Float[Array, " household"]]:
        """ε and D."""
        numerator = self.at_market_prices() - gaps @ self.response
        total = numerator @ jnp.ones(len(self.beta))
        return shares * total[:, None] - numerator, total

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
    total, slope = jnp.zeros(()), jnp.zeros((len(beta) + 1,) * 2)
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


def log_rows(system: System, shares: Goods, gaps: Goods) -> Array:
    """The log density of all rows, without the determinants. It is NaN where some D is negative."""
    errors, total = system.errors(shares, gaps)
    whitener = system.whitener()
    constant = jnp.log(jnp.diag(whitener)).sum() - whitener.shape[1] * LOG_ROOT_TWO_PI
    normal = len(shares) * constant - ((errors @ whitener) ** 2).sum() / 2
    return normal + free_shares(shares) @ jnp.log(total)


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
        s, sums = shares.T[:-1], beta.sum(1)
        mixed = sums[:-1, None] + s * (total[None] + sums.sum()) / -2
        cross = s[:, None] * mixed[None] + mixed[:, None] * s[None]
        own = jnp.eye(len(s))[..., None] * (s * total[None])[None]
        return positive_definite(own + cross - beta[:-1, :-1, None])

    passed = jax.lax.cond(concave(beta, linear), lambda: jnp.ones(len(total), bool), test)
    return passed & (total > 0)

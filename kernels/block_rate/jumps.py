"""Where households jump between blocks, when a tariff's price falls somewhere.

Nobody stops where the price falls. A household compares its best use below that threshold with its
best above it, by the indirect utility in `welfare`. Each is the demand along one straight line that
touches the bill, so utility is `gain` − e^t·`cost`, where t is log demand in the last block. The
side above wins from one value of t onwards. For two given lines that value has a closed form, and
repeating it is Newton's method, by the envelope theorem. Its last step gives the derivatives.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from demandzoo.kernels.block_rate.demand import Row
from demandzoo.kernels.layouts import FAR

ByBlock = Float[Array, "block household"]
_MOST_STEPS = 50
_DEEPEST = 30.0  # how far a virtual price may lie below the block after a free one, in logs


def box_cox(log_x: Array, power: Array) -> Array:
    """(x^power − 1)/power, with its limit and its derivative at power zero."""
    safe = jnp.where(power == 0, 1, power)
    return jnp.where(power == 0, log_x + power * log_x**2 / 2, jnp.expm1(safe * log_x) / safe)


class Line(NamedTuple):
    """A bill that is linear in use, measured against the last block's line."""

    log_price: Array  # less the last block's log price
    saving: Array  # the last block's bill at zero use less this one's, over the last block's price


class LocalOptima(NamedTuple):
    """For each block, any local maximum of utility inside it or on the kink at its top."""

    found: Bool[Array, "block household"]
    rotation: ByBlock  # on a kink, the log of the virtual price over the next block's price
    on_kink: Bool[Array, "block household"]


class Chooser(NamedTuple):
    """What households need to compare blocks. Money is in units of the last block's price."""

    lines: Line  # [block, household]
    upper: ByBlock  # in logs, with FAR for the last block
    free: Bool[Array, " household"]
    income: Row | None  # the last block's virtual income
    price_elasticity: Float[Array, "1 #household"]
    income_elasticity: Float[Array, "1 #household"]

    @classmethod
    def of(
        cls,
        log_price: ByBlock,
        log_income: ByBlock | None,
        log_upper: Float[Array, "block-1 household"],
        free: Array,
        elasticities: tuple[Array, Array],
    ) -> "Chooser":
        """From the data's logs. A free first block has placeholders there, which are never used."""
        relative = log_price - log_price[-1:]
        far = jnp.full_like(log_price[:1], FAR)
        steps = jnp.diff(jnp.exp(relative), axis=0).at[0].multiply(~free)
        steps *= jnp.exp(jnp.where(log_upper < FAR, log_upper, 0))
        saving = jnp.concatenate([-jax.lax.cumsum(steps, reverse=True), 0 * far])
        income = None if log_income is None else jnp.exp(log_income[-1] - log_price[-1])
        return cls(
            Line(relative, saving), jnp.vstack([log_upper, far]), free, income, *elasticities
        )

    def _log_income(self, line: Line) -> Array:
        if self.income is None:
            return jnp.zeros_like(line.saving)
        return jnp.log1p(line.saving / self.income[None])

    def extra_demand(self, line: Line) -> Array:
        """Log demand along a line, less that in the last block."""
        price = self.price_elasticity * line.log_price
        return price + self.income_elasticity * self._log_income(line)

    def gain(self, line: Line) -> Array:
        """The part of indirect utility that comes from income."""
        if self.income is None:
            return line.saving
        return self.income[None] * box_cox(self._log_income(line), 1 - self.income_elasticity)

    def cost(self, line: Line) -> Array:
        """The part of indirect utility that comes from price, divided by −e^t."""
        return box_cox(line.log_price, 1 + self.price_elasticity)

    def leaving(self) -> ByBlock:
        """The t at which each block's demand reaches its top."""
        at_top = self.upper - self.extra_demand(self.lines)
        return at_top.at[0].set(jnp.where(self.free, -FAR, at_top[0]))

    def entering(self) -> Float[Array, "block-1 household"]:
        """The t at which the next block's demand reaches that same threshold."""
        return self.upper[:-1] - self.extra_demand(self.lines)[1:]

    def _rotated(self, threshold: Array, line: Line, rotation: Array) -> Line:
        """The line, rotated about its point at a threshold to exp(rotation) times its price."""
        fall = -jnp.exp(line.log_price) * jnp.expm1(rotation)
        return Line(line.log_price + rotation, line.saving - fall * threshold)

    def touching(self, rotation: ByBlock, on_kink: Array) -> Line:
        """The tangents to the bill: each block's line, or on a kink the next block's, rotated."""
        after = Line(*(jnp.concatenate([x[1:], x[-1:]]) for x in self.lines))
        rotated = self._rotated(
            jnp.exp(jnp.where(on_kink, self.upper, 0)), after, rotation * on_kink
        )
        return Line(*(jnp.where(on_kink, *pair) for pair in zip(rotated, self.lines, strict=True)))

    def local_optima(self, t: Row) -> LocalOptima:
        """Those at this t. A kink's virtual price is found by a few steps of the chord method."""
        never = jnp.full_like(self.upper[:1], jnp.inf)
        entering = self.entering()
        on_kink = t[None] > self.leaving()
        until = jnp.vstack([entering, never])
        found = jnp.where(on_kink, t[None] <= until, t[None] > jnp.vstack([-never, entering]))
        on_kink &= found
        width = jnp.vstack([jnp.diff(self.lines.log_price, axis=0), jnp.ones_like(never)])
        rise = jnp.vstack([-jnp.diff(self.extra_demand(self.lines), axis=0), jnp.ones_like(never)])
        widest = width.at[0].set(jnp.where(self.free, _DEEPEST, width[0]))
        rotation = jnp.zeros_like(width)
        for _ in range(1 if self.income is None else 4):  # without income, one step is exact
            shortfall = self.upper - t[None] - self.extra_demand(self.touching(rotation, on_kink))
            rotation = jnp.where(
                on_kink & (rise > 0), (rotation - shortfall * width / rise).clip(-widest, 0), 0
            )
        return LocalOptima(found, rotation, on_kink)


class _Search(NamedTuple):
    """Newton's method, safeguarded by bisection of the bracket from `low` to `high`."""

    t: Row
    low: Row
    high: Row
    change: Array
    steps: Array


class _Tie(NamedTuple):
    t: Row  # at which the two sides' best lines give equal utility
    exists: Array
    above_wins: Array  # at the t from which the step was taken


def _tie(chooser: Chooser, t: Row, below: Array) -> _Tie:
    """One Newton step from t. `below` marks the blocks below the threshold."""
    found, rotation, on_kink = jax.lax.stop_gradient(chooser).local_optima(t)
    lines = chooser.touching(rotation, on_kink)
    gain = chooser.gain(lines)
    cost = chooser.cost(lines)
    utility = jnp.where(found, gain - jnp.exp(t)[None] * cost, -jnp.inf)
    sides = [jnp.where(side, utility, -jnp.inf) for side in (below, ~below)]
    lower, higher = (side.argmax(0)[None] for side in sides)

    def excess(part: ByBlock) -> Row:
        return (jnp.take_along_axis(part, lower, 0) - jnp.take_along_axis(part, higher, 0))[0]

    more_gain = excess(gain)
    more_cost = excess(cost)
    exists = (found & below).any(0) & (found & ~below).any(0)
    exists &= (more_gain > 0) & (more_cost > 0)
    tie = jnp.log(jnp.where(exists, more_gain, 1) / jnp.where(exists, more_cost, 1))
    return _Tie(tie, exists, above_wins=sides[1].max(0) > sides[0].max(0))


def _switch(chooser: Chooser, fall: Int[Array, " household"]) -> Row:
    """The t beyond which use lies above the threshold numbered `fall`."""
    constant = jax.lax.stop_gradient(chooser)
    blocks = jnp.arange(len(chooser.upper))[:, None]
    below = blocks <= fall[None]
    tolerance = jnp.finfo(chooser.upper.dtype).eps ** 0.4
    threshold = jnp.take_along_axis(constant.upper, fall.clip(0)[None], 0)
    reaching = jnp.where(fall[None] < 0, 0, threshold - constant.extra_demand(constant.lines))
    high = jnp.where(below, reaching, reaching.min(0)[None]).max(0)
    low = jnp.where(below, high[None], reaching).min(0)

    def step(at: _Search) -> _Search:
        tie, exists, above_wins = _tie(constant, at.t, below)
        low = jnp.where(above_wins, at.low, at.t)
        high = jnp.where(above_wins, at.t, at.high)
        inside = exists & (tie > low - tolerance) & (tie < high + tolerance)
        t = jnp.where(inside, tie, (low + high) / 2)
        return _Search(t, low, high, jnp.abs(t - at.t).max(), at.steps + 1)

    start = _Search((low + high) / 2, low, high, jnp.full((), jnp.inf, low.dtype), jnp.array(0))
    t = jax.lax.while_loop(
        lambda at: (at.change > tolerance) & (at.steps < _MOST_STEPS), step, start
    ).t
    tie, exists, _ = _tie(chooser, t, below)
    # As the fall in price vanishes, so does the jump, and it happens where the block ends.
    at_top = jnp.take_along_axis(chooser.leaving(), fall.clip(0)[None], 0)[0]
    fallback = t + (at_top - jax.lax.stop_gradient(at_top))
    return jnp.where(exists & (jnp.abs(tie - t) < 10 * tolerance), tie, fallback)


@jax.jit
def turning_points(
    chooser: Chooser, falls: Int[Array, "fall household"]
) -> Float[Array, "2 block-1 household"]:
    """The values of t at which each block is left and the next is entered, for `Demand.turns`.

    `falls` has the numbers of the thresholds at which the price falls, padded with −1.
    """
    switches = jax.lax.map(lambda place: _switch(chooser, place), falls)[:, None]
    thresholds = jnp.arange(len(chooser.upper) - 1)[None, :, None]
    place = falls[:, None]
    floor = jnp.where((place >= 0) & (place <= thresholds), switches, -jnp.inf).max(0)
    ceiling = jnp.where(place >= thresholds, switches, jnp.inf).min(0)
    turns = [jnp.full_like(floor[0], -jnp.inf)]
    for k, ends in enumerate(zip(chooser.leaving()[:-1], chooser.entering(), strict=True)):
        for end in ends:
            end = jnp.where(end < floor[k], floor[k], end)
            end = jnp.where(end > ceiling[k], ceiling[k], end)
            turns.append(jnp.where(end > turns[-1], end, turns[-1]))
    return jnp.stack([jnp.stack(turns[1::2]), jnp.stack(turns[2::2])])

"""The search for the tariff that meets its targets at the least loss to households.

SLSQP solves the problem on the `surrogate`. Many bills under many draws then say how far off
that is, and the search is repeated with the correction. A small integer program rounds the result.
"""

import copy
from collections.abc import Callable
from typing import Self

import numpy as np
import scipy  # it loads `optimize`, which is slow to import, on first use

from demandzoo.models.block_rate.design.levers import MOST_APART, Levers
from demandzoo.models.block_rate.design.surrogate import FIXED_SHARE, LOSS, REVENUE, USE, Surrogate
from demandzoo.models.block_rate.design.targets import Caps, Grid, Targets

TOLERANCE = 1e-3
_NEAR_TODAY = 1e-5  # a pull on each lever, which settles those that make no difference
_ROUNDS = 4
_PENALTIES = {"fixed share": 300.0, "revenue": 200.0, "use": 30.0, "excess": 3.0}  # on each miss
_SCALE = 3.0  # about one over an elasticity


class Search:
    """One search, with the corrections and the active caps that it has gathered.

    `exact` gives the surrogate's outcomes but the first under a table of entries, and accurately.
    """

    def __init__(
        self,
        surrogate: Surrogate,
        exact: Callable[[np.ndarray], np.ndarray],
        levers: Levers,
        grid: Grid,
        targets: Targets,
        caps: Caps,
    ) -> None:
        self.surrogate = surrogate
        self.exact = exact
        self.grid = grid
        self.targets = targets
        self.caps = caps
        self._set_levers(levers)
        classes = len(targets.revenue)
        self.kinds = np.repeat(list(_PENALTIES), [1, classes, 1, classes])  # of the misses
        self.penalties = np.array([_PENALTIES[kind] for kind in self.kinds])
        self.offset = np.zeros(REVENUE.start + classes)
        self.active_caps = np.arange(0)  # the bills that have ever been over their caps
        self.unmet = ""  # "caps", or the first kind of miss that cannot be avoided
        self.overshoots = False  # whether revenue cannot be brought down to its target

    def _set_levers(self, levers: Levers) -> None:
        self.levers = levers
        self.order = levers.order(self.grid.unit)
        self.low, self.high = (np.array(end) for end in levers.bounds(*self.grid))

    def outcomes(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The surrogate's outcomes with the correction, and their Jacobian."""
        levels, jacobian = self.surrogate(self.levers, x)
        return levels + self.offset, jacobian

    def _room(self, x: np.ndarray) -> np.ndarray:
        """The constraints of the active caps, which hold where they are not negative.

        A bill under rising prices is the greatest of its blocks' lines. Each line is smooth, so
        each gets a constraint.
        """
        caps = self.caps
        levers = self.levers
        among = self.active_caps
        entries = np.asarray(levers.entries(x))
        rows = caps.rows[among]
        price, _, intercept = levers.schedule(entries, rows)
        by_line = (caps.most[among] - intercept - price * caps.use[among]) / caps.unit
        today = levers.schedule(levers.today, rows)
        rising = (np.diff(today.price, axis=0) >= 0).all(0)
        exists = np.vstack([np.ones(len(rows), bool), np.isfinite(today.upper)])
        return np.append(by_line[exists & rising], caps.room(levers, entries, among)[~rising])

    def _add_violated_caps(self, x: np.ndarray) -> bool:
        """Constraint generation: activate some caps that are broken, and say if there were any.

        In each tariff and block, it takes the worst bill and those with the least and most use.
        """
        caps = self.caps
        entries = np.asarray(self.levers.entries(x))
        room = caps.room(self.levers, entries, np.arange(len(caps.rows)))
        over = np.setdiff1d(np.flatnonzero(room < -1e-6), self.active_caps)
        if not len(over):
            return False
        block = (caps.use[over] > self.levers.schedule(entries, caps.rows[over]).upper).sum(0)
        tariff = 0 if self.levers.many else self.levers.which[caps.rows[over]]
        cell = tariff * self.levers.blocks + block
        for order in (room[over], caps.use[over], -caps.use[over]):
            ranked = np.argsort(order)
            firsts = np.unique(cell[ranked], return_index=True)[1]
            self.active_caps = np.union1d(self.active_caps, over[ranked[firsts]])
        return True

    def _misses(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How far each target is missed, in the order of `kinds`, and the Jacobian of that."""
        targets = self.targets

        def signed(outcomes: np.ndarray) -> np.ndarray:
            parts = [-outcomes[[FIXED_SHARE]], -outcomes[REVENUE], outcomes[[USE]]]
            return np.concatenate([*parts, outcomes[REVENUE]])

        levels, jacobian = self.outcomes(x)
        wanted = np.hstack([0, targets.use, targets.fixed_share, targets.revenue])
        return signed(levels - wanted), signed(jacobian)

    def _least_loss(self, x: np.ndarray) -> np.ndarray:
        """Run SLSQP. The misses are penalised slack variables, so there is always a solution."""
        size = len(x)
        order, least = self.order
        penalties = self.penalties
        slacks = np.eye(len(penalties))
        # SLSQP first assumes a curvature of one. A lever's is about the share of revenue it moves.
        unit = np.abs(self.outcomes(x)[1][LOSS]).clip(1e-3) ** -0.5

        def objective(z: np.ndarray) -> tuple[float, np.ndarray]:
            x = unit * z[:size]
            pull = _NEAR_TODAY / size
            levels, jacobian = self.outcomes(x)
            value = levels[LOSS] + pull * x @ x + penalties @ z[size:]
            gradient = np.append(unit * (jacobian[LOSS] + 2 * pull * x), penalties)
            return _SCALE * value, _SCALE * gradient

        def limits(z: np.ndarray) -> np.ndarray:
            x = unit * z[:size]
            return np.append(order @ x - least, self._room(x))

        missing = {
            "fun": lambda z: z[size:] - self._misses(unit * z[:size])[0],
            "jac": lambda z: np.hstack([-unit * self._misses(unit * z[:size])[1], slacks]),
        }
        constraints = (
            [missing, {"fun": limits}] if len(least) + len(self.active_caps) else [missing]
        )
        x = x.clip(self.low, self.high)
        ranges = zip(self.low / unit, self.high / unit + 1e-12, strict=True)
        found = scipy.optimize.minimize(
            objective,
            np.append(x / unit, self._misses(x)[0].clip(0)),
            jac=True,
            method="SLSQP",
            bounds=[*ranges, *[(0, None)] * len(slacks)],
            constraints=[each | {"type": "ineq"} for each in constraints],
            options={"maxiter": 25, "ftol": 2e-5},
        )
        return unit * found.x[:size]

    def _best(self, x: np.ndarray) -> np.ndarray:
        """Solve on the surrogate until no cap is broken, and note any target that is unmet."""
        while True:
            x = self._least_loss(x)
            if (self._room(x) < -1e-4).any():
                self.unmet = "caps"
                return x
            if not self._add_violated_caps(x):
                break
        missed = self.kinds[self._misses(x)[0] > TOLERANCE]
        self.overshoots = "excess" in missed
        self.unmet = next((str(kind) for kind in missed if kind != "excess"), "")
        return x

    def _penalty(self, x: np.ndarray) -> float:
        """For the targets that the latest search missed, which ended at x."""
        if self.unmet == "caps":
            return np.inf
        return self.penalties @ self._misses(x)[0].clip(0)

    def from_today(self) -> tuple[Self, np.ndarray]:
        """The best levers, searching from today's tariff, and the search that ended at them.

        The first steps are taken before any cap is known, and can end far off, at a local optimum
        that misses a target. The search then starts again, with the caps that it has learnt.
        """
        today = np.zeros(self.levers.size)
        first = self._solved(today)
        if not (self.unmet and len(self.active_caps)):
            return self, first
        again = copy.copy(self)
        again.offset = np.zeros_like(self.offset)
        second = again._solved(today)
        return (again, second) if again._penalty(second) <= self._penalty(first) else (self, first)

    def _solved(self, x: np.ndarray) -> np.ndarray:
        """The best levers, searching from x and correcting the surrogate until it is accurate."""
        for _ in range(_ROUNDS):
            x = self._best(x)
            if self.unmet == "caps":
                break
            entries = np.asarray(self.levers.entries(x))
            error = np.append(0, self.exact(entries) - self.outcomes(x)[0][1:])
            self.offset += error
            if np.abs(error).max() < TOLERANCE / 3:
                break
        return x

    def rounded(self, x: np.ndarray) -> np.ndarray:
        """Entries in whole steps of money and whole units of use."""
        levers = self.levers
        is_threshold = self.levers.is_threshold
        steps = np.where(is_threshold, self.grid.unit, self.grid.step)
        pinned = levers.by_lever(is_threshold, "first")
        if len(levers.ids) <= MOST_APART and pinned.any() and not pinned.all():
            whole = levers.vector((np.asarray(levers.entries(x)) / steps).round() * steps)
            self.low[pinned] = self.high[pinned] = whole[pinned]
            x = self._solved(np.where(pinned, whole, x))  # prices make up for whole thresholds
        elif not levers.many:
            entries = np.asarray(levers.entries(x))
            levers = levers.apart()
            self._set_levers(levers)
            x = levers.vector(entries)
        if not levers.many:
            x = self._on_grid(x, steps)
        counts = np.asarray(levers.entries(x)) / steps
        if levers.many and len(self.caps.rows):  # no bill may pass its cap by rounding
            cheaper = np.where(is_threshold, np.ceil(counts - 1e-6), np.floor(counts + 1e-6))
            counts = np.where(np.isfinite(counts), cheaper, counts)
        counts[:-1] = np.maximum(counts[:-1], 1)
        return np.where(levers.scale > 0, (counts.round() * steps).round(10), levers.today)

    def _on_grid(self, x: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """The whole numbers of steps nearby that move use and revenue least, to first order."""
        levers = self.levers
        size = len(x)
        origin = levers.vector(0 * steps)
        width = levers.by_lever(steps / levers.scale.clip(1e-300), "first")
        counts = (x - origin) / width
        levels, jacobian = self.outcomes(x)
        jacobian = jacobian * width
        above_floor = max(levels[FIXED_SHARE] - self.targets.fixed_share, 0)
        low = np.maximum(np.floor(counts) - 2, np.ceil((self.low - origin) / width - 1e-6))
        high = np.maximum(np.minimum(np.ceil(counts) + 2, (self.high - origin) / width + 1e-6), low)
        high = np.where(counts < 0.5, low, high)  # no one wants a fixed charge of two cents
        # Besides the counts, the unknowns are the sizes of their moves and of the targets'.
        moves = np.vstack([np.eye(size), jacobian[USE], jacobian[REVENUE]])
        sizes = np.eye(len(moves))
        costs = np.concatenate([0 * x, 1e-3 * width, np.ones(len(moves) - size)])
        both_ways = np.block([[moves, sizes], [-moves, sizes]])
        while True:
            room = (
                scipy.optimize.approx_fprime(x, self._room).reshape(-1, size)
                if len(self.active_caps)
                else np.zeros((0, size))
            )
            kept = np.vstack([self.order[0] * width, room * width, jacobian[FIXED_SHARE]])
            spare = np.hstack([self.order[0] @ x - self.order[1], self._room(x), above_floor])
            found = scipy.optimize.milp(
                1e4 * costs,
                integrality=np.arange(len(costs)) < size,
                bounds=(
                    np.append(low, np.zeros(len(moves))),
                    np.append(high, np.full(len(moves), np.inf)),
                ),
                constraints=[
                    (both_ways, both_ways[:, :size] @ counts, np.inf),
                    (
                        1e4 * np.pad(kept, ((0, 0), (0, len(moves)))),
                        1e4 * (kept @ counts - spare) - 1e-4,
                        np.inf,
                    ),
                ],
                options={"node_limit": 200, "mip_rel_gap": 0.05},
            ).x
            nearest = x if found is None else origin + width * found[:size].round()
            if not self._add_violated_caps(nearest):
                return nearest

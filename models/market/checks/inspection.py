"""What the checks of both estimators share. The answer at stake is α, the taste for price."""

import functools
import math
from collections.abc import Callable

import numpy as np
import pandas as pd

from demandzoo.models.answers.checks import Check
from demandzoo.models.answers.results import Draws
from demandzoo.models.common.checks import influence
from demandzoo.models.common.checks.base import Checks
from demandzoo.models.market import claims
from demandzoo.models.market.definition import MarketDefinition
from demandzoo.models.tables.errors import DataError, first_few

MATTERS = 0.05  # the least change that does, as a share of α
WEAK = 10.0  # a first-stage F
BETTER_INSTRUMENTS = "Give `instruments` that move prices, such as cost shifters."
NO_ODD_ROW = Check(
    "influence", True, 0.0, "No row is extreme enough to drive the price sensitivity α."
)
_ODD = 5.0  # robust sds beyond which a row is looked into
_MOST_ODD_ROWS = 25
ROWS_FOR_ONE_ODD = 30


def inconclusive(name: str, why: str, remedy: str = "", figure: float = math.nan) -> Check:
    """A check that ran, and that these data are too thin to settle. It passes with a caution."""
    return Check(name, True, figure, why, remedy, caution=True)


TOO_FEW_ROWS = inconclusive(
    "influence", f"With under {ROWS_FOR_ONE_ODD} products, none can be shown to be an outlier."
)


def require_finite(what: str, *numbers: float | np.ndarray) -> None:
    """NaN is beyond no threshold, so a check would otherwise pass on it."""
    if not all(np.isfinite(x).all() for x in numbers):
        raise DataError(f"{what} could not be computed")


def odd_rows(columns: np.ndarray) -> np.ndarray:
    """The rows that lie furthest out in any column, if they lie far out."""
    gaps = np.nan_to_num(np.abs(columns - np.nanmedian(columns, 0)), nan=np.inf)
    robust_sds = 1.4826 * np.median(gaps, 0) + 1e-9
    require_finite("the shocks", robust_sds)
    distances = (gaps / robust_sds).max(1)
    furthest = np.argsort(-distances)[: min(_MOST_ODD_ROWS, len(columns) // ROWS_FOR_ONE_ODD)]
    return furthest[distances[furthest] > _ODD]


def _odd_market(residuals: np.ndarray, codes: np.ndarray) -> int | None:
    """That whose mean shock is furthest out, if it is far beyond chance and the other markets."""
    sizes = np.bincount(codes)
    distances = np.zeros(len(sizes))
    for shocks in residuals:
        means = np.bincount(codes, shocks) / sizes
        gaps = np.abs(means - np.median(means))
        by_chance = np.median(np.abs(shocks - means[codes])) / np.sqrt(sizes)
        robust_sds = 1.4826 * np.maximum(by_chance, np.median(gaps)) + 1e-9
        distances = np.maximum(distances, gaps / robust_sds)
    return int(distances.argmax()) if distances.max() > _ODD else None


class Inspection:
    """One fit under inspection. Each check runs the user's own program, with its priors."""

    def __init__(self, checks: Checks, definition: MarketDefinition, posterior: Draws) -> None:
        self.checks = checks
        self.definition = definition
        self.inputs = definition.inputs
        self.posterior = posterior

    @functools.cached_property
    def alpha_draws(self) -> np.ndarray:
        """It refuses a program in which 'price_taste' is not the α of a logit."""
        for claim in (claims.logit_demand, claims.additive_shocks):
            self.definition.claims.require(claim, "It")
        if "price_taste" not in self.posterior:
            raise DataError("it needs the site 'price_taste'")
        return self.posterior["price_taste"]

    @property
    def alpha(self) -> float:
        return float(self.alpha_draws.mean())

    def matters(self, change: float, sd: float) -> bool:
        """Whether this change in α is large against both its uncertainty and its size."""
        require_finite("the change in the price sensitivity α", change, sd)
        return abs(change) > max(2 * sd, MATTERS * abs(self.alpha))

    def influence_of_markets(
        self,
        weights: np.ndarray,
        residuals: np.ndarray,
        refit: Callable[[np.ndarray, float], tuple[float, float]],
    ) -> Check:
        """Whether one market carries α.

        The arrays are as [equation, row], for `most_influential`. `refit` takes the rows to leave
        out and about how much that widens the sd. It gives α and its sd without them.
        """
        codes, markets = pd.factorize(self.inputs.products.market)
        if len(markets) < influence.FEWEST_GROUPS:
            return Check(influence.NAME, True, 0.0, "There are too few markets to leave one out.")
        require_finite("the shocks", weights, residuals)
        standard = residuals / np.maximum(residuals.std(1, keepdims=True), 1e-12)
        every_code = np.tile(codes, len(weights))
        found = influence.most_influential(weights.ravel(), standard.ravel(), every_code)
        group, _, widening, distance = found
        if distance < influence.WORTH_A_REFIT:
            # A market whose shocks are all far out widens their spread, and so moves α too.
            if (odd := _odd_market(residuals, codes)) is None:
                return Check(
                    influence.NAME,
                    True,
                    distance,
                    "No single market drives the price sensitivity α.",
                )
            group, widening = odd, (1 - np.mean(codes == odd)) ** -0.5
        without, sd = refit(np.flatnonzero(codes == group), widening)
        market = markets[group]
        meaning = (
            f"Without market {market}, the price sensitivity α is {without:.3g} in place of "
            f"{self.alpha:.3g}."
        )
        passed = not self.matters(without - self.alpha, sd)
        remedy = (
            "" if passed else "Check that market's prices and units, or leave it out with `where`."
        )
        return Check(influence.NAME, passed, abs(without - self.alpha) / sd, meaning, remedy)

    def influence_of(self, rows: np.ndarray, without: float, sd: float, remedy: str) -> Check:
        """The verdict on some odd rows, given the α of a fit without them."""
        products = self.inputs.products
        names = first_few(f"{products.product[k]} in market {products.market[k]}" for k in rows)
        meaning = (
            f"Without {len(rows)} outlying row(s), the price sensitivity α is {without:.3g} in "
            f"place of {self.alpha:.3g}: {names}."
        )
        change = without - self.alpha
        passed = not self.matters(change, sd)
        return Check("influence", passed, abs(change) / sd, meaning, "" if passed else remedy)

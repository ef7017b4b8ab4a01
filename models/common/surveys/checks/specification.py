"""The checks of how a survey was drawn and measured, and of what its model assumes about prices."""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from demandzoo.models.answers.checks import Check
from demandzoo.models.common.checks import influence
from demandzoo.models.common.surveys.checks import columns
from demandzoo.models.common.surveys.checks.regression import (
    Likeness,
    Regression,
    Slopes,
    Weights,
)
from demandzoo.models.common.surveys.checks.replicates import MATTERS, Comparison, Place
from demandzoo.models.common.surveys.inputs.groupings import BY_PRICES, group_means
from demandzoo.models.common.surveys.inputs.households import SurveyInputs

_ALARMS = 0.004  # each check's chance of a false one, shared among all that it compares
_FEWEST_BUYERS = 30
_LEAST_VARIATION = 0.1  # of a price within a group, over that in the whole survey
_WIDER = 1.2  # a slope's sd with clusters, over that without. More than this gets a caution
_MUCH_WIDER = 1.4  # and more than this fails
_FAR_OUT = 2  # sds
_WEAK = 10  # a first-stage F
_LEAST_QUALITY_ELASTICITY = 0.03


def _without(values: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """The residuals of a regression on these terms and a constant."""
    design = np.column_stack([np.ones(len(terms)), terms])
    return values - design @ np.linalg.lstsq(design, values, rcond=1e-9)[0]


def _slopes_on(term: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each column's slope on one term, and that over its robust standard error."""
    squares = max(term @ term, 1e-300)
    slopes = term @ values / squares
    errors = np.linalg.norm(term[:, None] * (values - np.outer(term, slopes)), axis=0) / squares
    return slopes, slopes / (errors + 1e-9)


class Gap(NamedTuple):
    """The entry of a comparison that is furthest out."""

    comparison: Comparison
    place: Place
    failed: bool
    doubtful: bool  # whether it fails or cautions

    @property
    def gap(self) -> str:
        """The survey's figure less the model's, with its sd."""
        observed, expected, sd = (part[self.place] for part in self.comparison)
        return f"{observed - expected:+.2f} ± {sd:.2f}"

    def check(self, name: str, meaning: str, remedy: str = "") -> Check:
        figure = self.comparison.distance.max()
        return Check(name, not self.failed, figure, meaning, remedy, self.doubtful > self.failed)


class _Carrier(NamedTuple):
    """The household or cluster that moves one good's elasticity most."""

    size: float  # above one if the change is both beyond chance and large
    column: str
    good: int
    found: influence.LeftOut


class Specification:
    """The checks of one posterior. `slopes` is called when the first of them needs it."""

    def __init__(self, inputs: SurveyInputs, slopes: Callable[[], Slopes]) -> None:
        self.inputs = inputs
        self.goods = list(inputs.goods)
        self._make_slopes = slopes

    def all(self) -> dict[str, Callable[[], Check]]:
        """Those that apply. A fault of an earlier one can make a later one fail."""
        inputs = self.inputs
        situation = inputs.situation
        prices_vary = situation.log_prices.std(0).max() > 1e-9
        budgets_vary = np.ptp(situation.log_budget) > 0
        has_instruments = inputs.options["budget_instruments"] is not None
        applies = {
            "unit values": (self.unit_values, prices_vary and budgets_vary),
            "clusters": (self.clusters, prices_vary),
            "budget": (
                self.budget,
                budgets_vary and not has_instruments and columns.incomes(inputs),
            ),
            "budget instruments": (self.budget_instruments, has_instruments),
            "slopes": (self.slopes, prices_vary),
            "symmetry": (self.symmetry, prices_vary and len(self.goods) > 2),
            influence.NAME: (self.group_influence, prices_vary),
            "weights": (self.weights, np.ptp(inputs.households.weights) > 0),
        }
        return {name: check for name, (check, is_wanted) in applies.items() if is_wanted}

    @functools.cached_property
    def _slopes(self) -> Slopes:
        return self._make_slopes()

    @property
    def _regression(self) -> Regression:
        return self._slopes.regression

    @functools.cached_property
    def _clusterings(self) -> list[columns.Division]:
        return columns.clusterings(self.inputs)

    @functools.cached_property
    def shared_tastes(self) -> tuple[str, Likeness] | None:
        """The clusters whose shared tastes most widen a price effect's spread, if any do."""
        residuals = self._slopes.residuals()
        own_price = self._regression.own_price()
        chance = _ALARMS / (len(self.goods) * max(len(self._clusterings), 1))
        worst = None
        widest = 1.0
        for column, codes, _ in self._clusterings:
            likeness = Likeness.of(residuals, codes)
            widening = likeness.widening(own_price)[likeness.chance < chance].max(initial=1)
            if widening > (1.1 if worst and column == BY_PRICES else 1) * widest:
                worst = column, likeness
                widest = widening
        return worst

    def widening(self) -> np.ndarray:
        """By good: how much shared tastes widen the spread of a response to its own price."""
        if self.shared_tastes is None:
            return np.ones(len(self.goods))
        return self.shared_tastes[1].widening(self._regression.own_price())

    def budget_widening(self) -> np.ndarray:
        """The same, for a response to the budget."""
        if self.shared_tastes is None:
            return np.ones(len(self.goods))
        return self.shared_tastes[1].widening(self._regression.in_budget())

    def _compare(self, weights: Weights) -> Comparison:
        return self._slopes.compare(weights, self.shared_tastes and self.shared_tastes[1])

    def _judged(self, comparison: Comparison, matters: float, tests: int | None = None) -> Gap:
        """A gap beyond chance fails if it `matters`, and cautions if it is half as large."""
        least_z = self._slopes.surveys.least_z(_ALARMS / 2 / (tests or comparison.sd.size))
        sizes = np.full(comparison.sd.shape, matters)
        place, failed = comparison.worst(sizes, least_z)
        if failed:
            return Gap(comparison, place, failed=True, doubtful=True)
        place, doubtful = comparison.worst(sizes / 2, least_z)
        return Gap(comparison, place, failed=False, doubtful=doubtful)

    def clusters(self) -> Check:
        """Whether households that share prices also share tastes that the model leaves out."""
        widening = self.widening()
        figure = float(widening.max())
        if self.shared_tastes is None or figure < _WIDER:
            meaning = "Households that share prices are no more alike than the model allows."
            return Check("clusters", True, figure, meaning)
        column, likeness = self.shared_tastes
        sharing = "nearly the same prices" if column == BY_PRICES else f"the same '{column}'"
        meaning = (
            f"Households with {sharing} are alike in their tastes, and form "
            f"{likeness.codes.max() + 1:,} clusters. So the intervals are too narrow: for the "
            f"price of {self.goods[widening.argmax()]}, by a factor of about {figure:.1f}."
        )
        passed = figure < _MUCH_WIDER
        return Check(
            "clusters", passed, figure, meaning, f'Fit again with clusters="{column}".', passed
        )

    def slopes(self) -> Check:
        """Whether some group responds to prices unlike the rest, by more than the model allows."""
        regression = self._regression
        pooled = regression.own_price()
        outcomes = self._slopes.replicates.observed
        bought = self.inputs.shares > 0
        least_variation = _LEAST_VARIATION * regression.price_variation(pooled, len(bought))
        groups = []
        comparisons = []
        for column, codes, labels in columns.slope_groups(self.inputs):
            for code, label in enumerate(labels):
                members = codes == code
                enough = bought[members].sum(0) >= max(_FEWEST_BUYERS, 3 * len(regression.budget))
                own_price = regression.own_price(1.0 * members)
                # Among households with one budget, a curve in real spending can mimic a price.
                enough &= regression.price_variation(own_price, members.sum()) >= least_variation
                if enough.any():
                    relative_level = np.maximum(outcomes[members].mean(0) / outcomes.mean(0), 0.5)
                    own_price = own_price / relative_level[:, None]
                    comparisons.append(self._compare((own_price - pooled) * enough[:, None]))
                    groups.append((column, label))
        if not groups:
            return Check("slopes", True, 0.0, "No column divides the households into large groups.")
        comparison = Comparison(*np.swapaxes(comparisons, 0, 1))
        found = self._judged(comparison, 2 * MATTERS)
        if not found.doubtful:
            tried = ", ".join(dict.fromkeys(column for column, _ in groups))
            meaning = (
                "Responses to prices differ between groups no more than the model allows. The "
                f"groups were formed by: {tried}."
            )
            return found.check("slopes", meaning)
        column, label = groups[found.place[0]]
        meaning = (
            f"Households whose '{column}' is {label} respond to prices unlike the rest. In a "
            f"regression, their own-price elasticity of {self.goods[found.place[1]]} differs by "
            f"{found.gap} from what the model implies."
        )
        remedy = f'Fit again with slopes_by="{column}".'
        if self.inputs.options["slopes_by"] not in (None, column):
            remedy += " To keep both, give it a column that combines both groupings."
        return found.check("slopes", meaning, remedy)

    def symmetry(self) -> Check:
        """Whether each pair of goods has equal compensated cross effects, as utility requires."""
        regression = self._regression
        shares = self.inputs.shares.mean(0)
        compensated = regression.own_price() + shares[:, None] * regression.in_budget()
        by_the_larger = shares[:, None] < shares  # so each gap is in the smaller good's elasticity

        def gaps(outcomes: np.ndarray, kept: np.ndarray) -> np.ndarray:
            effects = ((compensated * kept) @ outcomes).T * shares[:, None]
            return (effects - effects.T) / shares[:, None] * by_the_larger

        comparison = self._slopes.replicates.compare(gaps)
        comparison = comparison._replace(
            sd=comparison.sd * np.maximum.outer(*[self.widening()] * 2)
        )
        found = self._judged(comparison, 2 * MATTERS, int(by_the_larger.sum()))
        if not found.doubtful:
            return found.check("symmetry", "Cross-price effects are as symmetric as the model's.")
        good, other = (self.goods[each] for each in found.place)
        meaning = (
            f"The effect of the price of {other} on {good} does not match that of {good} on "
            f"{other}, as the model requires. In a regression, the first elasticity is off by "
            f"{found.gap}."
        )
        remedy = (
            "Prices may be mismeasured, or may stand for something that is left out. If that cross "
            "effect matters to your question, merge the two goods."
        )
        return found.check("symmetry", meaning, remedy)

    def group_influence(self) -> Check:
        """Whether one household or cluster carries a regression's own-price elasticity."""
        table = self.inputs.households.table
        own_price = self._regression.own_price()
        residuals = self._slopes.residuals()
        sds = np.maximum(residuals.std(0), 1e-12)
        widening = self.widening()
        divisions = [columns.Division("", np.arange(len(table)), []), *self._clusterings]

        def left_out(column: str, codes: np.ndarray, good: int) -> _Carrier:
            weights = own_price[good] * sds[good]
            found = influence.most_influential(weights, residuals[:, good] / sds[good], codes)
            distance = np.nan_to_num(found.distance) / widening[good]
            size = min(distance / _FAR_OUT, abs(found.change) / MATTERS)
            return _Carrier(size, column, good, found)

        pairs = itertools.product(divisions, range(len(self.goods)))
        size, column, good, found = max(left_out(x.column, x.codes, good) for x, good in pairs)
        if not size > 1:
            meaning = "No single household or cluster drives any elasticity."
            return Check(influence.NAME, True, found.distance, meaning)
        codes = next(division.codes for division in divisions if division.column == column)
        rows = np.flatnonzero(codes == found.group)
        named = f" whose '{column}' is {table[column].iloc[rows[0]]}" if column in table else ""
        meaning = (
            f"{table.place_of(rows)}: without the household(s){named}, a regression's own-price "
            f"elasticity of {self.goods[good]} moves by {found.change:+.2f}."
        )
        remedy = "Check those prices and their units, or leave those households out with `where`."
        return Check(influence.NAME, False, found.distance, meaning, remedy)

    def weights(self) -> Check:
        """Whether weighting moves a regression (DuMouchel and Duncan 1983)."""
        regression = self._regression
        weights = self.inputs.households.weights
        own_price = regression.own_price(weights) - regression.own_price()
        budget = regression.in_budget(weights) - regression.in_budget()
        comparison = self._compare(np.stack([own_price, budget]))
        found = self._judged(comparison, MATTERS)
        if not found.doubtful:
            return found.check("weights", "The weights would change no elasticity by much.")
        kind = ("own-price", "budget")[found.place[0]]
        meaning = (
            f"The likelihood leaves the weights out, and they would move a regression's "
            f"{kind} elasticity of {self.goods[found.place[1]]} by "
            f"{found.gap}. Totals before a change are "
            "still the survey's own."
        )
        remedy = f"Add what the weights were built from to `{self.inputs.design.keyword}`."
        return found.check("weights", meaning, remedy)

    def _first_stage_f(self, instruments: np.ndarray) -> float:
        situation = self.inputs.situation
        without = _without(situation.log_budget, situation.controls)
        left = _without(situation.log_budget, np.column_stack([situation.controls, instruments]))
        return float((without @ without - left @ left) / instruments.shape[1] / np.mean(left**2))

    def budget_instruments(self) -> Check:
        equation = self.inputs.structure_reader.structure.budget_equation
        assert equation is not None
        strength = self._first_stage_f(equation.regressors[:, : len(equation.instrument_sd)])
        meaning = f"The first-stage F of the budget's instruments is {strength:.3g}."
        if strength >= _WEAK:
            return Check("budget instruments", True, strength, meaning)
        meaning += " Below 10, the budget elasticities rest on their priors."
        remedy = "Give `budget_instruments` that move the budget more, such as income."
        return Check("budget instruments", False, strength, meaning, remedy)

    def budget(self) -> Check:
        """Whether income, as an instrument, gives other budget elasticities (Hausman 1978)."""
        situation = self.inputs.situation
        candidates = {}
        for name in columns.incomes(self.inputs):
            values = situation.table[name].to_numpy(float)
            quoted = name if name.isidentifier() else f"`{name}`"
            candidates[quoted] = values
            if values.min() > 0:
                candidates[f"log({quoted})"] = np.log(values)
        strengths = {term: self._first_stage_f(x[:, None]) for term, x in candidates.items()}
        term = max(strengths, key=strengths.__getitem__)
        if not strengths[term] >= _WEAK:
            meaning = f"Error in the budget was not tested, since {term} hardly moves the budget."
            return Check("budget", True, strengths[term], meaning, caution=True)
        regression = self._regression
        residual = _without(
            situation.log_budget, np.column_stack([situation.controls, candidates[term]])
        )
        corrected = regression._replace(controls=np.column_stack([regression.controls, residual]))
        comparison = self._compare(corrected.in_budget() - regression.in_budget())
        found = self._judged(comparison, MATTERS)
        if not found.doubtful:
            meaning = f"With {term} as an instrument, the budget elasticities are much the same."
            return found.check("budget", meaning)
        meaning = (
            f"The budget seems to be measured with error. With {term} as its instrument, a "
            f"regression's budget elasticity of {self.goods[found.place[0]]} moves by "
            f"{found.gap}."
        )
        remedy = f'Fit again with budget_instruments="{term}".'
        return found.check("budget", meaning, remedy)

    def _markets(self) -> columns.Division | None:
        """The clusters that best explain the prices, if any explain much."""
        prices = self.inputs.situation.log_prices
        explained = [Likeness.of(prices, x.codes).correlation.mean() for x in self._clusterings]
        order = np.argsort(-np.round(explained, 2), kind="stable")
        return next((self._clusterings[place] for place in order if explained[place] > 0.15), None)

    def unit_values(self) -> Check:
        """Whether prices rise with the budget within a cluster, as quality does (Deaton 1988)."""
        name = "unit values"
        _, log_prices, log_budget, terms = self.inputs.situation
        markets = self._markets()
        codes = np.zeros(len(log_budget), int) if markets is None else markets.codes
        prices, budget, terms = (x - group_means(x, codes) for x in (log_prices, log_budget, terms))
        slopes, z = _slopes_on(_without(budget, terms), _without(prices, terms))
        rises = (z > self._slopes.surveys.least_z(_ALARMS / len(z))) & (
            slopes > _LEAST_QUALITY_ELASTICITY
        )
        if not rises.any():
            return Check(name, True, slopes.max(), "No price rises with the household's budget.")
        good = int(np.where(rises, slopes, 0).argmax())
        meaning = (
            f"the price of {self.goods[good]} rises by {slopes[good]:.2f}% with each 1% of the "
            "budget."
        )
        if markets is None or markets.column == BY_PRICES:
            meaning = (
                f"Across households, {meaning} If prices are unit values (spending over quantity), "
                "that may reflect quality, which biases the price effects. No column says which "
                "households share a market."
            )
            remedy = "Add a column such as the village, and give it as `average_prices`."
            return Check(name, True, slopes[good], meaning, remedy, caution=True)
        regression = self._regression
        averaged = regression._replace(prices=regression.prices - prices)
        comparison = self._compare(averaged.own_price() - regression.own_price())
        place, failed = comparison.worst(np.full(len(z), MATTERS), least_z=2)
        meaning = (
            f"Within one '{markets.column}', {meaning} That probably reflects quality. With each "
            f"group's mean prices, a regression's own-price elasticity of {self.goods[place[0]]} "
            f"moves by {(comparison.observed - comparison.expected)[place]:+.2f}."
        )
        remedy = f'Fit again with average_prices="{markets.column}".'
        return Check(name, not failed, slopes[good], meaning, remedy, caution=not failed)

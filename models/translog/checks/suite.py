"""Whether a translog suits its survey. The answers at stake are the elasticities."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from demandzoo.models.answers.checks import Check, run_each
from demandzoo.models.answers.results import Draws, sites_of, spaced
from demandzoo.models.common.checking import Checks
from demandzoo.models.tables.errors import first_few
from demandzoo.models.translog.checks.screens import RANGES, Screen
from demandzoo.models.translog.definition import TranslogDefinition
from demandzoo.models.translog.questions.over_draws import TranslogEconomics

_SETS = 60  # of replicated shares
_ODD = 4.0  # replicated sds. Each check takes the worst of many goods
_MATTERS = 0.1  # of an elasticity, or of one if that is larger
_ENGEL_ALARMS = 0.02  # the chance of a false one, shared among the goods and the budgets
_MOST_ODD = 25
_WIDER = 1.7  # a cluster-robust sd over the model's


class TranslogChecks(Checks):
    definition: TranslogDefinition
    economics: TranslogEconomics

    def run(self, posterior: Draws) -> list[Check]:
        return run_each(_Inspection(self, sites_of(posterior)).all())

    def prior_tails(self, posterior: Draws) -> dict[str, float]:
        """Very heavy tails are a finding, and no fault."""
        tails = super().prior_tails(posterior)
        return {name: tail for name, tail in tails.items() if name != "error_freedom"}

    def remarks(self, posterior: Draws) -> list[str]:
        mean_prices = self.definition.data.typical.log_prices
        if "beta" not in posterior or posterior["beta"].shape[1:] != mean_prices.shape * 2:
            return []
        total = 1 + posterior["beta"].sum(2) @ mean_prices  # the user's D
        if self.definition.data.linear or 0 < total.max() <= 5 * total.min():
            return []
        return [
            "The non-linear form fixes its scale where each price equals the budget, far "
            "from these data. So alpha, beta and error_sd share a poorly known factor. "
            "Elasticities do not. To avoid it, divide each price/budget by its mean."
        ]


class _Gap(NamedTuple):
    """A statistic of the survey, beside its replicates."""

    seen: np.ndarray
    expected: np.ndarray
    sd: np.ndarray

    @property
    def distance(self) -> np.ndarray:
        return np.abs(self.seen - self.expected) / self.sd

    def worst(self, matters: np.ndarray, odd: float = _ODD) -> tuple[tuple[int, ...], bool]:
        """Where it is furthest out, and whether that is surely by more than `matters`."""
        size = np.abs(self.seen - self.expected) / matters
        failing = (self.distance > odd) & (size > 1)
        place = np.argmax(self.distance * (failing | ~failing.any()))
        return tuple(map(int, np.unravel_index(place, size.shape))), bool(failing.any())

    def worst_elasticity(self, odd: float = _ODD) -> tuple[tuple[int, ...], bool]:
        return self.worst(_MATTERS * np.maximum(np.abs(self.expected), 1), odd)

    def at(self, place: tuple[int, ...]) -> str:
        seen, expected, sd = (x[place] for x in self)
        return f"{seen:.2f} in the survey, and at {expected:.2f} ± {sd:.2f} in those of the model"


class _Inspection:
    """The checks of one posterior, which share their replicated surveys."""

    def __init__(self, checks: TranslogChecks, posterior: Draws) -> None:
        self.checks = checks
        self.posterior = posterior
        self.data = checks.definition.data
        self.inputs = checks.definition.inputs

    def all(self) -> dict[str, Callable[[], Check]]:
        return {
            "engel curves": self.engel_curves,
            "second opinion": self.second_opinion,
            "zeros": self.zeros,
            "heavy tails": self.heavy_tails,
            "influence": self.influence,
            "sense": self.sense,
        }

    @functools.cached_property
    def _screen(self) -> Screen:
        return Screen.of(self.data)

    @functools.cached_property
    def _replicates(self) -> np.ndarray:
        count = int(np.clip(3e7 // self.data.shares.size, 20, _SETS))
        drawn = self.checks.economics.replicated(spaced(self.posterior, count), 0)
        return np.where(np.isnan(drawn), self.data.shares, drawn)

    def _gap(self, statistic: Callable[[np.ndarray], np.ndarray]) -> _Gap:
        replicated = np.array([statistic(shares) for shares in self._replicates])
        return _Gap(statistic(self.data.shares), replicated.mean(0), replicated.std(0) + 1e-9)

    @functools.cached_property
    def _own_prices(self) -> _Gap:
        screen = self._screen
        return self._gap(lambda shares: screen.price_elasticities(screen.coefficients(shares)))

    @property
    def _for_errors(self) -> str:
        if self.data.student:
            return "Group the goods that few households buy."
        return 'Fit again with errors="student".'

    def engel_curves(self) -> Check:
        screen = self._screen
        scales = self.data.engel_scales
        gap = self._gap(lambda shares: screen.budget_elasticities(screen.coefficients(shares)))
        odd = -stdtrit(len(self._replicates) - 1, _ENGEL_ALARMS / 2 / gap.seen.size)
        place, failed = gap.worst_elasticity(odd)
        said = "The model's shares change with the budget as the survey's do."
        if not failed:
            return Check("engel curves", True, gap.distance.max(), said)
        said = (
            f"The Engel curves do not fit. Over {RANGES[place[0]]}, a "
            f"regression puts the budget elasticity of {self.inputs.goods[place[1]]} at "
            f"{gap.at(place)}."
        )
        remedy = 'Fit again with form="easi".'
        if scales is not None:
            remedy = f"Try degree={min(len(scales) + 2, 7)}, or group the goods that few buy."
        # The linear form claims to know these elasticities exactly. EASI gives them intervals.
        mild = scales is not None and not gap.worst_elasticity()[1]
        return Check("engel curves", mild, gap.distance.max(), said, remedy, caution=mild)

    def second_opinion(self) -> Check:
        gap = self._own_prices
        goods = self.inputs.goods
        clustered, count = self._screen.clustered_sds(self.data)
        wider = np.maximum(clustered / gap.sd, 1)
        gap = gap._replace(sd=gap.sd * wider)
        place, failed = gap.worst_elasticity()
        said = (
            f"A regression puts the own-price elasticity of {goods[place[0]]} at {gap.at(place)}."
        )
        if failed:
            remedy = self._for_errors
            if gap.seen[place] > gap.expected[place] and not self.data.unconstrained:
                remedy = 'Fit again with corners="tobit", and leave `coherency` out.'
            return Check("second opinion", False, gap.distance.max(), said, remedy)
        said += " No good is further out."
        if wider.max() < _WIDER:
            return Check("second opinion", True, gap.distance.max(), said)
        said += (
            f" But there are only {count} sets of prices, and households that share one are alike "
            f"in other ways. So intervals may be too narrow, by {wider.max():.1f} times for "
            f"{goods[wider.argmax()]}."
        )
        remedy = "Add region or year to `demographics`."
        return Check("second opinion", True, gap.distance.max(), said, remedy, caution=True)

    def zeros(self) -> Check:
        """A share moves with prices only where it is bought, so its slope errs in proportion."""
        gap = self._gap(lambda shares: (shares == 0).mean(0))
        gap = gap._replace(sd=np.maximum(gap.sd, 1 / len(self.data.shares)))
        place, failed = gap.worst(2 * _MATTERS * (1 - gap.seen))
        doubtful = gap.worst(np.full(len(gap.seen), 0.03))
        place = place if failed else doubtful[0]
        figure = np.abs(gap.seen - gap.expected).max()
        if not failed and not doubtful[1]:
            return Check("zeros", True, figure, "The model reproduces each good's rate of zeros.")
        said = (
            f"{gap.seen[place]:.0%} of households buy no {self.inputs.goods[place[0]]}, and the "
            f"model expects {gap.expected[place]:.0%}. Do not rely on who starts or stops buying."
        )
        return Check("zeros", not failed, figure, said, self._for_errors, caution=not failed)

    def heavy_tails(self) -> Check:
        screen = self._screen
        tails = self._gap(lambda shares: np.log(np.mean(screen.distances(shares) ** 2)))
        figure = float((tails.seen - tails.expected) / tails.sd)
        if figure < _ODD:
            return Check("heavy tails", True, figure, "The model's tails are heavy enough.")

        def change(shares: np.ndarray) -> np.ndarray:
            robust = screen.coefficients(shares, 1 / (0.3 + screen.distances(shares)))
            return screen.price_elasticities(robust - screen.coefficients(shares)) + 1

        gap = self._gap(change)
        plain = self._own_prices
        place, failed = gap.worst(np.maximum(2 * plain.sd, _MATTERS * np.abs(plain.expected)))
        said = "More households lie far out than the model expects. Giving them less weight "
        if failed:
            good = self.inputs.goods[place[0]]
            size = (gap.seen - gap.expected)[place]
            said += f"moves a regression's own-price elasticity of {good} by {size:+.2f}."
        else:
            said += "leaves a regression's elasticities much as they are."
        return Check("heavy tails", not failed, figure, said, self._for_errors, caution=not failed)

    def influence(self) -> Check:
        """With the model's own terms, since further powers could fit an odd household alone."""
        screen = Screen.of(self.data, flexible=False)
        shares = self.data.shares
        gap = self._gap(lambda shares: screen.price_elasticities(screen.coefficients(shares)))
        pull = np.abs(screen.influences(shares) / gap.sd).max(1)
        odd = np.argsort(-pull)[: min(_MOST_ODD, len(pull) // 50)]
        if not len(odd := odd[pull[odd] > 0.7]):
            return Check("influence", True, 0.0, "No household carries an elasticity.")
        kept = ~np.isin(np.arange(len(pull)), odd)
        without = screen.price_elasticities(screen.coefficients(shares, kept))
        change = np.abs(without - gap.seen)
        sizes = change / np.maximum(3 * gap.sd, _MATTERS * np.maximum(np.abs(without), 1))
        good = sizes.argmax()
        table = self.inputs.households.table
        said = (
            f"Without {table.unit}(s) {first_few(table.places[odd])}, a regression's own-price "
            f"elasticity of {self.inputs.goods[good]} is {without[good]:.2f} in place of "
            f"{gap.seen[good]:.2f}."
        )
        failed = sizes[good] > 1
        remedy = "Check those households' prices and budgets, or leave them out with `where`."
        return Check(
            "influence", not failed, (change / gap.sd)[good], said, remedy if failed else ""
        )

    def sense(self) -> Check:
        base = self.checks.sense(self.posterior)
        goods = self.inputs.goods
        if not self.data.unconstrained and not self.checks.definition.edited:
            return base  # coherency makes demand slope down
        own = self.checks.economics.own_price_draws(self.posterior)
        upward = (own > 0).mean(0)
        listed = [
            f"{good} (elasticity {mean:+.2f}, positive with probability {chance:.0%})"
            for good, mean, chance in zip(goods, own.mean(0), upward, strict=True)
            if chance > 0.5
        ]
        if not listed:
            return base._replace(meaning=f"Demand slopes down. {base.meaning}")
        said = (
            f"Demand slopes up for {', '.join(listed)}. {base.meaning * (not base.passed)}".strip()
        )
        remedy = 'To rule that out under tobit corners, fit again with coherency="mean".'
        return Check("sense", False, base.figure, said, remedy)

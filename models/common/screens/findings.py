"""Running the screens, and putting what they find before the checks of a model."""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

from demandzoo.models.answers.checks import Check, run_each

CLEAN = "table"
"""The name of the check that a table passes if no screen finds anything."""

# These screens are also tripped by other faults, which must be mended before they can be judged.
_CAUSES = {
    "scale": ("totals", "sentinels", "units", "running totals"),
    "trimmed tails": ("sentinels", "scale"),
    "duplicates": ("filled readings",),
    "copied readings": ("filled readings",),
}


class Finding(NamedTuple):
    meaning: str  # what is wrong, and where
    remedy: str
    figure: float
    fails: bool = True  # whether it would change the answer. Otherwise it is a caution


Screens = Mapping[str, Callable[[], Finding | None]]


def run_screens(screens: Screens) -> list[Check]:
    """A check for each screen that finds something or, if none does, one for them all."""

    def as_check(name: str) -> Callable[[], Check]:
        def check() -> Check:
            if (found := screens[name]()) is None:
                return Check(CLEAN, True, 0.0, "")
            meaning, remedy, figure, fails = found
            return Check(name, not fails, figure, meaning, remedy, caution=not fails)

        return check

    checks = run_each({name: as_check(name) for name in screens})
    failed = {check.name for check in checks if check.passed is False}
    found = [x for x in checks if x.name != CLEAN and failed.isdisjoint(_CAUSES.get(x.name, ()))]
    found.sort(key=lambda check: check.passed is not False)
    if found or not screens:
        return found
    meaning = f"No fault was found in the table. It was screened for: {', '.join(screens)}."
    return [Check(CLEAN, True, math.nan, meaning)]


def before(screened: list[Check], checks: list[Check]) -> list[Check]:
    """Both lists, with failed screens first. Those fail other checks, whose advice misleads."""
    failed = [check for check in screened if check.passed is False]
    faults = ", ".join(check.name for check in failed)

    def deferred(check: Check) -> Check:
        if not (faults and check.warning):
            return check
        return check._replace(remedy=f"Mend the table first ({faults}), which may be the cause.")

    return [*failed, *map(deferred, checks), *screened[len(failed) :]]

"""The result of a check of a model against its data, and the verdict on a fit.

Enough data reject every model. So most checks fail only when the answer would change, by more than
its own uncertainty and by enough to matter. Those that cannot know that use a fixed threshold.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

import pandas as pd

NOT_CONVERGED = "Not converged"
FAILED = "Failed check"
UNMET = "The targets cannot be met"
OUT_OF_DATE = "Out of date"
SUPERSEDED = "Some of these tariffs seem to have been replaced"
"""How the warnings that spoil an answer begin."""

Row = Mapping[str, str | float | bool | None]
"""A check, as `Check.row` gives it."""


class Check(NamedTuple):
    """A check's result. `meaning` explains `figure`, and `remedy` says what to do about it."""

    name: str
    passed: bool | None  # None if it could not be run
    figure: float
    meaning: str
    remedy: str = ""
    caution: bool = False  # it did not fail, but the reader should hear of it

    @property
    def warning(self) -> str | None:
        """The line for the fit's warnings, if the check failed or cautions."""
        text = f"{self.meaning} {self.remedy}".strip()
        if self.passed is False:
            return f"{FAILED} ({self.name}): {text}"
        return text if self.caution else None

    def row(self) -> Row:
        """The check as run.json holds it, with None for a figure that is not finite."""
        return {
            "check": self.name,
            "passed": self.passed,
            "figure": float(self.figure) if math.isfinite(self.figure) else None,
            "meaning": self.meaning,
            "remedy": self.remedy,
            "caution": bool(self.caution),
        }


def run_each(checks: Mapping[str, Callable[[], Check]]) -> list[Check]:
    """Run the checks. One that raises is recorded as not run, so that the fit is not lost."""
    found = []
    for name, check in checks.items():
        try:
            done = check()
        except Exception as error:
            meaning = f"The {name} check could not be run: {str(error)[:300].rstrip('.')}."
            done = Check(name, None, math.nan, meaning, caution=True)
        found.append(done._replace(passed=None if done.passed is None else bool(done.passed)))
    return found


def all_passed(rows: Sequence[Row]) -> bool | None:
    """False if a check failed. Otherwise None if there are none, or if one could not be run."""
    results = [row.get("passed") for row in rows]
    if False in results:
        return False
    return True if results and all(results) else None


def table_of(rows: Sequence[Row]) -> pd.DataFrame:
    table = pd.DataFrame(list(rows), columns=["check", "passed", "figure", "meaning", "remedy"])
    passed = "boolean" if table["passed"].isna().any() else bool
    return table.astype({"passed": passed, "figure": float}).set_index("check")


def is_alarm(warning: str) -> bool:
    """Whether the warning means that the answer should not be relied on."""
    return warning.startswith((NOT_CONVERGED, FAILED, UNMET, OUT_OF_DATE, SUPERSEDED))


class Verdict(NamedTuple):
    kind: str  # "good", "warning" or "bad"
    text: str


def _listed(rows: Iterable[Row]) -> str:
    return ", ".join(str(row["check"]) for row in rows)


def not_run(rows: Iterable[Row]) -> str:
    """The names of the checks that could not be run, which is empty if there are none."""
    return _listed(row for row in rows if row["passed"] is None)


def verdict_on(converged: bool, rows: Sequence[Row]) -> Verdict:
    """How far to trust a fit, in a sentence or two, given its checks' rows."""
    failed = _listed(row for row in rows if row["passed"] is False)
    cautious = _listed(row for row in rows if row.get("caution"))
    if not converged:
        also = f" It also failed these checks: {failed}." if failed else ""
        return Verdict("bad", f"The fit did not converge. Do not rely on these figures.{also}")
    if failed:
        return Verdict(
            "bad",
            f"Do not rely on these figures. The fit converged, but failed these checks: {failed}.",
        )
    if not rows:
        return Verdict(
            "warning", "The fit converged. Whether the model suits the data was not checked."
        )
    if missing := not_run(rows):
        return Verdict(
            "warning",
            f"The fit converged, but these checks could not be run: {missing}. So it is not known "
            "whether the model suits the data.",
        )
    if cautious:
        return Verdict(
            "warning",
            f"The fit converged and failed no check, but read the caution on: {cautious}.",
        )
    return Verdict("good", f"The fit converged, and passed its checks: {_listed(rows)}.")

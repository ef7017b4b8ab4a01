"""Collecting and wording the problems in bad input."""

import difflib
import inspect
from collections.abc import Iterable, Mapping, Sequence

from demandzoo.kernels.errors import DataError as DataError


class Routine(str):
    """A warning that only counts or confirms what was asked for. Pages show it quietly."""

    __slots__ = ()


class Problems(list[str]):
    """Collects problems, so that the user hears of them all at once.

    The tables that are read together share one. It also holds the `notes` on what was changed in
    them, and the first spelling of each id, by which later spellings are matched.
    """

    def __init__(self, spellings: dict[tuple[str, str], str] | None = None) -> None:
        super().__init__()
        self.notes: list[str] = []
        self.spellings = dict(spellings or {})

    def raise_any(self) -> None:
        if self:
            raise DataError(*dict.fromkeys(self))


def first_few(items: Iterable[object], limit: int = 5) -> str:
    """The first items with commas between them, and a count of the rest."""
    names = [str(item) for item in items]
    rest = f" and {len(names) - limit:,} more" if len(names) > limit else ""
    return ", ".join(names[:limit]) + rest


def suggestion(name: str, known: Iterable[object]) -> str:
    """A sentence that offers the nearest known name, or nothing."""
    by_folded = {str(item).casefold(): item for item in known}
    close = difflib.get_close_matches(str(name).casefold(), by_folded, n=1)
    return f" Did you mean '{by_folded[close[0]]}'?" if close else ""


def one_of(keyword: str, value: object, choices: Sequence[str]) -> None:
    """Refuse an option whose value is not among its choices."""
    if value not in choices:
        raise DataError(f"`{keyword}` is {value!r}. Choose one of: {', '.join(choices)}.")


def whole_number(keyword: str, value: object, least: int) -> None:
    """Refuse an option unless it is an integer, and at least `least`."""
    if isinstance(value, bool) or not hasattr(value, "__index__") or value.__index__() < least:
        raise DataError(f"`{keyword}` is {value!r}. Give a whole number, {least} or more.")


class WrongArguments(DataError, TypeError):
    """It is also the error that Python would raise, which a caller may be catching."""


def require_arguments(
    name: str, signature: inspect.Signature, args: Sequence[object], keywords: Mapping[str, object]
) -> None:
    """Refuse a call that does not fit the signature. `name` is what the user called."""
    try:
        signature.bind(*args, **keywords)
    except TypeError as error:
        known = list(signature.parameters)
        problems = [
            f"{name} has no keyword `{keyword}`.{suggestion(keyword, known)} It takes: "
            f"{', '.join(known)}."
            for keyword in keywords
            if keyword not in known
        ]
        raise WrongArguments(*problems or [f"{name}: {error}. See its help()."]) from None


class Unsuitable(DataError):
    """A sampler cannot run this model. Under "auto", the next in order of preference is tried."""

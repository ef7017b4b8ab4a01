"""Messages as the command line prints them. A remedy names the flag, and not the Python keyword."""

import re
from collections.abc import Iterable

import click

_FLAGS = "demandzoo.flags"
_ALSO_COLUMNS = {"fixed"}  # in messages, this is nearly always the tariffs' column
_KEYWORD = re.compile(
    r"""(?<![\w=])'[^']{0,80}'(?!\w)|`(?P<bare>\w+)`"""  # a user's own quoted text stays
    r"""|(?<![\w(.-])(?P<name>\w+)=(?P<value>"[^"]*"|'[^']*'|True|False|\d+)"""
)


def know(keywords: Iterable[str | None]) -> None:
    """Have later messages name these keywords as flags."""
    click.get_current_context().meta.setdefault(_FLAGS, set()).update(keywords)


def with_flags(text: str) -> str:
    known = click.get_current_context().meta.get(_FLAGS, set()) - _ALSO_COLUMNS

    def as_flag(match: re.Match[str]) -> str:
        name = match["bare"] or match["name"]
        if name not in known:
            return match[0]
        dashed = name.replace("_", "-")
        value = match["value"]
        if value in (None, "True", "False"):
            return f"--no-{dashed}" if value == "False" else f"--{dashed}"
        unquoted = value.strip("\"'")
        needs_quotes = not re.fullmatch(r"[\w,.:-]+", unquoted)
        return f"--{dashed} {value if needs_quotes else unquoted}"

    return _KEYWORD.sub(as_flag, text)

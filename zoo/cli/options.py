"""Command-line options from a function's signature and docstring, so the two cannot drift."""

import inspect
import re
import typing
from collections.abc import Callable, Collection
from typing import Any

import click

from demandzoo.cli.programs import program_in
from demandzoo.models.common.inputs import Priors, Program
from demandzoo.models.tables.errors import DataError, first_few
from demandzoo.models.tables.files.reading import RATE_FILES, dialect, read

_PRIORS_HELP = "'paper', or SITE=DISTRIBUTION such as 'price_elasticity=Normal(-0.4, 0.2)'."
_PROGRAM_HELP = "FILE.py or FILE.py:FUNCTION, an edited copy of the model function. It is run."


def _helps(documented: object) -> dict[str, str]:
    """Each argument's description, from the Args section of a docstring."""
    documented = documented.__init__ if inspect.isclass(documented) else documented
    section = (inspect.getdoc(documented) or "").partition("Args:\n")[2]
    entries = re.findall(r"^    (\w+): (.*(?:\n        .*)*)", section, re.MULTILINE)
    return {name: " ".join(text.split()) for name, text in entries}


def _priors(context: click.Context, option: click.Parameter, given: tuple[str, ...]) -> Priors:
    """The name of a set of priors, or each site's prior as text, from every --priors."""
    if len(given) == 1 and "=" not in given[0]:
        return given[0]
    # A comma starts a new prior only outside brackets.
    parts = [
        part for text in given for part in re.split(r"(?<=\))\s*,\s*(?=\w+\s*=\s*[\w.]+\()", text)
    ]
    if unreadable := [part for part in parts if "=" not in part]:
        raise DataError(f"--priors cannot be read: {unreadable[0]!r}. Give {_PRIORS_HELP}")
    priors: dict[str, str] = {}
    for site, text in (part.split("=", 1) for part in parts):
        earlier = priors.setdefault(site.strip(), text)
        if "".join(earlier.split()) != "".join(text.split()):
            raise DataError(f"--priors gives {site.strip()} both {earlier} and {text}. Keep one.")
    return priors or None


def _program(context: click.Context, option: click.Parameter, given: str | None) -> Program | None:
    return None if given is None else program_in(given)


def _tariffs(
    context: click.Context, option: click.Parameter, given: tuple[str, ...]
) -> str | list[str] | None:
    """One table's path, or several rate files' paths, from every --tariffs."""
    paths = list(dict.fromkeys(given))
    if len(paths) <= 1:
        return paths[0] if paths else None
    if not all(path.lower().endswith(RATE_FILES) for path in paths):
        raise DataError(_repeated("--tariffs", given))
    return paths


def _repeated(name: str, given: tuple[str, ...]) -> str:
    return (
        f"{name} is given more than once, as {first_few(map(repr, given))}. It takes one value: "
        "keep one, or run the command once for each."
    )


def program_option() -> click.Option:
    return click.Option(["--program"], callback=_program, help=_PROGRAM_HELP)


def flag(name: str, default: bool, text: str) -> click.Option:
    """A pair of options, as in --lag and --no-lag."""
    dashed = name.replace("_", "-")
    return click.Option(
        [f"--{dashed}/--no-{dashed}"], default=default, help=text, show_default=True
    )


def options_of(
    function: Callable[..., object], skip: Collection[str] = ()
) -> list[click.Parameter]:
    """One option for each argument: `log_prices` is `--log-prices`."""
    helps = _helps(function)
    return [
        _option_for(parameter, helps.get(name, ""))
        for name, parameter in inspect.signature(function).parameters.items()
        if name not in skip and parameter.kind is not parameter.VAR_KEYWORD
    ]


def _option_for(parameter: inspect.Parameter, text: str) -> click.Option:
    name = parameter.name
    required = parameter.default is parameter.empty
    if name == "priors":
        return click.Option(["--priors"], multiple=True, callback=_priors, help=_PRIORS_HELP)
    if name == "program":
        return program_option()
    if name == "tariffs":
        return click.Option(
            ["--tariffs"], multiple=True, required=required, callback=_tariffs, help=text
        )
    types = set(typing.get_args(parameter.annotation) or [parameter.annotation]) - {type(None)}
    if types == {bool}:
        return flag(name, parameter.default, text)
    settings: dict[str, Any] = {"required": True} if required else {"default": parameter.default}
    settings["type"] = types.pop() if types in ({int}, {float}) else str
    return click.Option([f"--{name.replace('_', '-')}"], help=text, show_default=True, **settings)


def with_dialect(command: click.Command) -> click.Command:
    """Add the options that settle an ambiguous file."""
    options = options_of(read, skip=["path"])
    run = command.callback

    def in_dialect(**keywords: str | None) -> None:
        with dialect(*(keywords.pop(str(option.name)) for option in options)):
            run(**keywords)  # type: ignore[misc]

    command.params = [*command.params, *options]
    command.callback = in_dialect
    return command


def _uses(options: list[click.Option], words: list[str]) -> dict[str, tuple[str, ...] | int]:
    """By an option's name: every value that `words` give it, or how often they give a flag."""
    collectors: dict[str, click.Parameter] = {}
    for option in options:
        for names in filter(None, (option.opts, option.secondary_opts)):
            collectors[names[0]] = click.Option(
                names, count=option.is_flag, multiple=not option.is_flag
            )
    lenient = {"resilient_parsing": True, "ignore_unknown_options": True}
    command = click.Command(None, lenient, params=list(collectors.values()))
    found = command.make_context(None, list(words)).params
    return {name: found[str(each.name)] or () for name, each in collectors.items()}


def refuse_repeats(command: click.Command, words: list[str], context: click.Context) -> None:
    """Refuse an option that `words` give with different values. Click would keep the last."""
    options = [each for each in command.params if isinstance(each, click.Option)]
    uses = _uses(options, words)
    problems = []
    for option in options:
        name = option.opts[0]
        given = uses[name]
        if given and option.secondary_opts and uses[option.secondary_opts[0]]:
            problems.append(f"{name} and {option.secondary_opts[0]} are both given. Keep one.")
        if isinstance(given, int) or option.multiple or len(set(given)) < 2:
            continue
        if len({option.type(text, option, context) for text in given}) > 1:
            problems.append(_repeated(name, given))
    if problems:
        raise DataError(*problems)


def model_parameters(family: Callable[..., object]) -> list[click.Parameter]:
    """A model's first argument as the command's TABLE, and the others as options."""
    table = next(iter(inspect.signature(family).parameters))
    return [click.Argument([table], metavar="TABLE"), *options_of(family, skip=[table])]

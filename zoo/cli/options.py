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
    documented = documented.__init__ if inspect.isclass(documented) else documented
    section = (inspect.getdoc(documented) or "").partition("Args:\n")[2]
    entries = re.findall(r"^    (\w+): (.*(?:\n        .*)*)", section, re.MULTILINE)
    return {name: " ".join(text.split()) for name, text in entries}


def _priors(context: click.Context, option: click.Parameter, given: tuple[str, ...]) -> Priors:
    if len(given) == 1 and "=" not in given[0]:
        return given[0]
    # A comma starts a new prior only outside brackets.
    parts = [
        part for text in given for part in re.split(r"(?<=\))\s*,\s*(?=\w+\s*=\s*[\w.]+\()", text)
    ]
    if odd := [part for part in parts if "=" not in part]:
        raise DataError(f"--priors cannot be read: {odd[0]!r}. Give {_PRIORS_HELP}")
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
    dashed = name.replace("_", "-")
    return click.Option(
        [f"--{dashed}/--no-{dashed}"], default=default, help=text, show_default=True
    )


def options_of(
    function: Callable[..., object], skip: Collection[str] = ()
) -> list[click.Parameter]:
    """One option for each argument: `log_prices` is `--log-prices`."""
    helps = _helps(function)
    found = list[click.Parameter]()
    for name, parameter in inspect.signature(function).parameters.items():
        if name in skip or parameter.kind is parameter.VAR_KEYWORD:
            continue
        kinds = set(typing.get_args(parameter.annotation) or [parameter.annotation]) - {type(None)}
        text = helps.get(name, "")
        if name == "priors":
            found.append(
                click.Option(["--priors"], multiple=True, callback=_priors, help=_PRIORS_HELP)
            )
        elif name == "program":
            found.append(program_option())
        elif name == "tariffs":
            needed = parameter.default is parameter.empty
            found.append(
                click.Option(
                    ["--tariffs"], multiple=True, required=needed, callback=_tariffs, help=text
                )
            )
        elif kinds == {bool}:
            found.append(flag(name, parameter.default, text))
        else:
            needed = parameter.default is parameter.empty
            settings: dict[str, Any] = (
                {"required": True} if needed else {"default": parameter.default}
            )
            kind = kinds.pop() if kinds in ({int}, {float}) else str
            dashed = f"--{name.replace('_', '-')}"
            found.append(
                click.Option([dashed], type=kind, help=text, show_default=True, **settings)
            )
    return found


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
        given = uses[option.opts[0]]
        if given and option.secondary_opts and uses[option.secondary_opts[0]]:
            problems.append(f"{name} and {option.secondary_opts[0]} are both given. Keep one.")
        if isinstance(given, int) or option.multiple or len(set(given)) < 2:
            continue
        if len({option.type(text, option, context) for text in given}) > 1:
            problems.append(_repeated(name, given))
    if problems:
        raise DataError(*problems)


def model_parameters(family: Callable[..., object]) -> list[click.Parameter]:
    table = next(iter(inspect.signature(family).parameters))
    return [click.Argument([table], metavar="TABLE"), *options_of(family, skip=[table])]

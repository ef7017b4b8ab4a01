"""`demandzoo check`. It loads JAX only to try out priors or a program."""

from collections.abc import Callable
from typing import Any

import click

from demandzoo.cli import FAILED_CHECK
from demandzoo.cli.messages import with_flags
from demandzoo.cli.options import model_parameters, with_dialect
from demandzoo.registry import FAMILIES, inputs_class, model_class


def check_command(name: str) -> click.Command:
    inputs = inputs_class(name)

    def check(strict: bool, **keywords: Any) -> None:
        tries_code = keywords["priors"] or keywords["program"]
        build: Callable[..., Any] = model_class(name) if tries_code else inputs
        built = build(**keywords)
        click.echo(with_flags(repr(built)))
        screened = (built.inputs if tries_code else built).screened
        if strict and not all(each.passed for each in screened):
            raise SystemExit(FAILED_CHECK)

    text = f"Exit with status {FAILED_CHECK} if a screen of the table fails."
    parameters = [*model_parameters(inputs), click.Option(["--strict"], is_flag=True, help=text)]
    return with_dialect(click.Command(name, None, check, parameters, FAMILIES[name].summary))

"""`demandzoo check`. It loads JAX only to try out priors or a program."""

from collections.abc import Callable
from typing import Any

import click

from demandzoo.cli.options import model_parameters, with_dialect
from demandzoo.registry import FAMILIES, inputs_class, model_class


def check_command(name: str) -> click.Command:
    inputs = inputs_class(name)

    def check(**keywords: Any) -> None:
        tries_code = keywords["priors"] or keywords["program"]
        build: Callable[..., object] = model_class(name) if tries_code else inputs
        click.echo(repr(build(**keywords)))

    return with_dialect(
        click.Command(name, None, check, model_parameters(inputs), FAMILIES[name].summary)
    )

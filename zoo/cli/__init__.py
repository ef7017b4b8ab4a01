"""The `demandzoo` command. JAX loads only once a command needs a model."""

import atexit
import contextlib
import gc
import importlib
import io
import os
import sys
from collections.abc import Mapping
from pathlib import Path
from types import ModuleType
from typing import Any

import click

from demandzoo.caching import keep_compilations
from demandzoo.cli import messages
from demandzoo.models.tables.errors import DataError
from demandzoo.registry import DESIGNS, FAMILIES, model_class
from demandzoo.version import __version__

BAD_INPUT = 2
NOT_CONVERGED = 3
FAILED_CHECK = 4


def _commands() -> ModuleType:
    """Import the commands that need JAX, after the settings that speed up a short process."""
    if "jax" not in sys.modules:
        # Imports and traces make many objects that last, so searching them for garbage is waste.
        gc.set_threshold(200_000)
        atexit.register(gc.freeze)
        if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
            with contextlib.suppress(OSError):
                keep_compilations()
    return importlib.import_module("demandzoo.cli.commands")


class _Group(click.Group):
    """Every command is reached through one of these, which checks for repeated options."""

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        name, command, words = super().resolve_command(ctx, args)
        if command is not None and command.params and not ctx.resilient_parsing:
            options = importlib.import_module("demandzoo.cli.options")  # it loads pandas
            messages.know(x.name for x in command.params if isinstance(x, click.Option))
            options.refuse_repeats(command, words, ctx)
        return name, command, words


class _Root(_Group):
    """Turns bad input and Ctrl-C into a message and an exit status."""

    def invoke(self, ctx: click.Context) -> object:
        if isinstance(sys.stdout, io.TextIOWrapper):  # a label that the terminal lacks is no error
            sys.stdout.reconfigure(errors="backslashreplace")
        try:
            return super().invoke(ctx)
        except DataError as error:
            click.echo(f"Error: {messages.with_flags(str(error))}", err=True)
            raise SystemExit(BAD_INPUT) from None
        except KeyboardInterrupt:
            click.echo(
                "\nInterrupted. Any earlier result is unchanged. To carry on a fit, add --resume.",
                err=True,
            )
            raise SystemExit(130) from None


class _ByFirstArgument(_Group):
    """A command whose options depend on its first argument."""

    def __init__(self, name: str, first: str, choices: Mapping[str, str], text: str) -> None:
        super().__init__(name, help=text, subcommand_metavar=f"{first} [OPTIONS]")
        self.first = first.split()[0]
        self.choices = choices

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name.startswith("-"):
            raise click.UsageError(f"Give {self.first} before the options.", ctx)
        needs_no_jax = self.name == "check"
        module = importlib.import_module("demandzoo.cli.checking") if needs_no_jax else _commands()
        return getattr(module, f"{self.name}_command")(cmd_name)

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        if self.choices:
            with formatter.section(self.first):
                formatter.write_dl(list(self.choices.items()))
        formatter.write_paragraph()
        formatter.write_text(f"For the options, run: {ctx.command_path} {self.first} --help")


@click.group(cls=_Root, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="demandzoo")
def main() -> None:
    """Bayesian demand estimation.

    Exit status: 0 converged, 2 bad input, 3 finished and saved but not converged, 4 converged but
    failed a check or could not run one (only with --strict).
    """


@main.command()
@click.argument("model", type=click.Choice(list(FAMILIES)), default=next(iter(FAMILIES)))
@click.option(
    "--seed", default=0, show_default=True, help="The random seed for the data and the draws."
)
@click.option("--out", type=Path, metavar="DIR", help="The fit's folder. [default: a new one]")
def demo(model: str, seed: int, out: Path | None) -> None:
    """Simulate, fit, print estimates beside the truth, and answer a policy question."""
    _commands().demo(model, seed, out)


@main.command()
@click.argument("directories", nargs=-1, required=True, metavar="DIR DIR...")
@click.option("--draws", default=1000, show_default=True, help="Posterior draws to use.")
@click.option("--seed", default=0, show_default=True, help="The seed for household effects.")
@click.option("--out", type=Path, metavar="FILE", help="Also write the table to this CSV file.")
def compare(directories: tuple[str, ...], draws: int, seed: int, out: Path | None) -> None:
    """Compare saved fits to the same data, by DIC and PSIS-LOO."""
    _commands().compare_saved(directories, draws, seed, out)


@main.command()
@click.argument("paper", type=click.Choice([k for k, x in FAMILIES.items() if x.replicates]))
@click.option(
    "--seed", default=0, show_default=True, help="The random seed for the data and the draws."
)
@click.option("--out", type=Path, metavar="DIR", help="Also write the tables to this folder.")
def replicate(paper: str, seed: int, out: Path | None) -> None:
    """Rerun a paper's studies, beside its published figures."""
    _commands().replicate(paper, seed, out)


@main.command()
@click.argument("model", type=click.Choice(list(FAMILIES)))
def source(model: str) -> None:
    """Print the model as one file, to edit and pass as --program."""
    programs = importlib.import_module("demandzoo.cli.programs")  # it loads pandas
    click.echo(programs.printed_source(model_class(model).default_program), nl=False)


@main.command()
@click.argument("name")
@click.option("--out", type=Path, metavar="FILE", help="The CSV file to write. [default: NAME.csv]")
def dataset(name: str, out: Path | None) -> None:
    """Fetch a public table: santa-monica, canada-spending or canada-recreation."""
    datasets = importlib.import_module("demandzoo.datasets")  # it loads pandas
    out = out or Path(f"{name}.csv")
    click.echo(f"Saved {datasets.save_as_csv(name, out):,} rows to {out}")


@main.command()
@click.argument("names", nargs=-1, metavar="[POSTERIOR]...")
@click.option("--list", "only_list", is_flag=True, help="List the posteriors, and run nothing.")
@click.option(
    "--samplers",
    default="auto",
    show_default=True,
    help="With commas between them: those of `fit`, nuts for NumPyro's NUTS, or FILE.py:FUNCTION "
    "for a function of (target, key, chains) that returns draws.",
)
@click.option("--chains", default="4", show_default=True, help="Counts, as in 4,64,1024.")
@click.option(
    "--coordinates",
    default="tuned",
    show_default=True,
    help="tuned, plain or tuned,plain. They are for nuts and for your own samplers.",
)
@click.option("--device", help="A JAX platform, such as cpu or cuda. [default: JAX's choice]")
@click.option(
    "--seed", default=0, show_default=True, help="The random seed for starting values and draws."
)
@click.option(
    "--time-limit",
    type=click.FloatRange(0, min_open=True),
    default=900,
    show_default=True,
    help="Seconds after which a run is stopped, and fails.",
)
@click.option("--out", type=Path, metavar="DIR", help="The folder for results.csv and report.html.")
def benchmark(only_list: bool, **options: Any) -> None:
    """Time and score samplers on posteriors with known answers (default: all).

    A run that does not pass is a result, so the exit status is still 0.
    """
    benchmarking = importlib.import_module("demandzoo.cli.benchmarking")  # it loads pandas
    if only_list:
        benchmarking.list_posteriors()
    elif options["out"] is None:
        raise click.UsageError("Give --out DIR for the results, or --list.")
    else:
        benchmarking.benchmark(**options)


_MODELS = {name: family.summary for name, family in FAMILIES.items()}
_DESIGNS = {name: family.summary for name, family in DESIGNS.items()}
for _command in (
    _ByFirstArgument("simulate", "DESIGN", _DESIGNS, "Write a design's tables and true values."),
    _ByFirstArgument(
        "check", "MODEL TABLE", _MODELS, "Read, describe and screen the data, without fitting."
    ),
    _ByFirstArgument("fit", "MODEL TABLE", _MODELS, "Fit a model and save the result."),
    _ByFirstArgument("counterfactual", "DIR", {}, "Ask a saved fit what a change would do."),
    _ByFirstArgument(
        "design", "DIR", {}, "Find the tariff that meets targets for use and revenue."
    ),
):
    main.add_command(_command)

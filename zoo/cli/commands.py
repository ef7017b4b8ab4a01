"""The commands whose options come from a model or a design. Importing this loads JAX."""

import inspect
import os
import shlex
import tempfile
from pathlib import Path
from typing import Any

import click

from demandzoo.batches import fit_many
from demandzoo.cli import BAD_INPUT, FAILED_CHECK, NOT_CONVERGED
from demandzoo.cli.messages import know, with_flags
from demandzoo.cli.options import flag, model_parameters, options_of, program_option, with_dialect
from demandzoo.comparing import compare
from demandzoo.fits import fit_class
from demandzoo.fitting import fit
from demandzoo.loading import load
from demandzoo.models.answers.counterfactual import answer_files
from demandzoo.models.answers.folders import replacing, require_writable
from demandzoo.models.answers.pages import notice_lines
from demandzoo.models.answers.results import write_csv
from demandzoo.models.common.designs import Simulation
from demandzoo.models.common.inputs import Program
from demandzoo.models.common.model import Model
from demandzoo.models.tables.errors import DataError
from demandzoo.registry import FAMILIES, design_function, model_class, plots_module, replication
from demandzoo.results import saving
from demandzoo.results.fit import Fit, shown
from demandzoo.run import checkpoints, devices
from demandzoo.simulation import simulate


def _status(result: Fit, strict: bool) -> int:
    """The exit status of a command that made or used this fit."""
    if not result.converged:
        return NOT_CONVERGED
    return FAILED_CHECK if strict and not result.run["checks_passed"] else 0


def _strict() -> click.Option:
    text = f"Exit with status {FAILED_CHECK} if the fit converged but did not pass every check."
    return click.Option(["--strict"], is_flag=True, help=text)


def _out(text: str, required: bool = True) -> click.Option:
    return click.Option(["--out"], type=Path, metavar="DIR", required=required, help=text)


def _cluster_options() -> list[click.Option]:
    return [
        click.Option(
            ["--distributed"], is_flag=True, help="Join the other processes of a Slurm job."
        ),
        click.Option(
            ["--coordinator"],
            metavar="HOST:PORT",
            help="Outside Slurm: the address at which process 0 listens.",
        ),
        click.Option(["--processes"], type=int, help="How many processes there are."),
        click.Option(["--process-id"], type=int, help="Which one this is, from 0."),
        click.Option(
            ["--gpu"], type=int, multiple=True, help="This process's GPU, if several share a host."
        ),
    ]


def fit_command(name: str) -> click.Command:
    family = model_class(name)
    for_model = model_parameters(family)
    for_fit = options_of(fit, skip=["model", "checkpoint"])
    for_fit += [flag(option, *details) for option, details in family.parts.sampling.options.items()]

    def run(out: Path, distributed: bool, strict: bool, **keywords: Any) -> None:
        if strict and not keywords["checks"]:
            raise DataError("--strict needs the checks that --no-checks turns off. Keep one.")
        cluster = {name: keywords.pop(name) for name in ("coordinator", "processes", "process_id")}
        has_other_processes = distributed or bool(cluster["coordinator"])
        gpus = list(keywords.pop("gpu"))
        if has_other_processes:
            devices.connect(**cluster, gpus=gpus or None)
        elif gpus:
            raise DataError("--gpu is for a run of several processes. Set CUDA_VISIBLE_DEVICES.")
        echo = click.echo if devices.leads() else lambda *_, **__: None
        require_writable(out, [*saving.FILES, checkpoints.FILE])
        model = family(**{option.name: keywords.pop(str(option.name)) for option in for_model})
        echo(with_flags(f"{model!r}\n"), err=True)
        if (out / checkpoints.FILE).exists() and not keywords["resume"]:
            echo(
                "This starts afresh. To carry on the unfinished run here, stop now and add "
                "--resume.",
                err=True,
            )
        try:
            result = fit(model, checkpoint=out, **keywords)
        except devices.LostProcess as error:
            click.echo(f"Error: {error}", err=True)
            os._exit(1)  # an orderly exit would wait for the lost process
        try:
            outdated = result._save(out)
        finally:  # the estimates are shown even if they could not be saved
            echo(with_flags(repr(result)))
        echo(f"\nSaved to {out}")
        for folder in outdated:
            echo(f"The answer in {folder} came from an earlier fit, and is now out of date.")
        if has_other_processes:
            devices.agreed(0)  # the others wait here while the first one saves
        raise SystemExit(_status(result, strict))

    parameters = [
        *for_model,
        *for_fit,
        *_cluster_options(),
        _strict(),
        _out("The folder to save the fit to."),
    ]
    return with_dialect(click.Command(name, None, run, parameters, FAMILIES[name].summary))


def _command_to_fit(made: Simulation, folder: Path) -> str:
    """The command line that fits the tables of a simulation, which are saved in this folder."""
    first, *others = made.tables
    words = ["demandzoo", "fit", made.family.name, str(folder / f"{first}.csv")]
    options = {name: folder / f"{name}.csv" for name in others} | made.options
    for name, value in options.items():
        dashed = name.replace("_", "-")
        if isinstance(value, bool):
            words.append(f"--{dashed}" if value else f"--no-{dashed}")
        else:
            words += [f"--{dashed}", ",".join(value) if isinstance(value, list) else str(value)]
    return shlex.join([*words, "--out", str(folder / "fit")])


def simulate_command(design: str) -> click.Command:
    function = design_function(design)

    def run(out: Path, **keywords: Any) -> None:
        made = simulate(design, **keywords)
        with replacing(out) as staging:
            for name, table in (made.tables | {"truth": made.truth.reset_index()}).items():
                write_csv(table, staging / f"{name}.csv")
        click.echo(_command_to_fit(made, out))

    seed = click.Option(
        ["--seed"], default=0, show_default=True, help="The random seed for the tables."
    )
    parameters = [*options_of(function, skip=["rng"]), seed, _out("The folder for the tables.")]
    return click.Command(design, None, run, parameters, inspect.getdoc(function))


def _answer_files(family: str, question: str, folder: Path) -> list[str]:
    """The files that the answer to a question may write or delete."""
    tables = model_class(family).parts.economics.saved_tables.get(question, ())
    return answer_files(folder, tables)


def _question_command(directory: str, question: str) -> click.Command:
    """The command that puts a question to a saved fit, with the options of that fit's family."""
    name = saving.read_record(Path(directory))["model"]
    if (method := getattr(fit_class(model_class(name)), question, None)) is None:
        raise DataError(f"{directory} is a {name} fit, and `{question}` is for block rates.")

    def run(out: Path | None, program: Program | None, strict: bool, **keywords: Any) -> None:
        saved = load(directory, program=program)
        know(saved.run["options"])  # the fit's own warnings name these
        out = out or Path(directory) / question
        require_writable(out, _answer_files(name, question, out))
        if strict:
            saved.checks()  # a fit that was saved without them runs them now
        result = getattr(saved, question)(**keywords)
        click.echo(with_flags(repr(result)))
        result.save(out)
        click.echo(f"\nSaved to {out}")
        raise SystemExit(_status(saved, strict) if getattr(result, "met", True) else BAD_INPUT)

    parameters = [*options_of(method, skip=["self"]), program_option(), _strict()]
    parameters.append(_out(f"The folder for the tables. [default: DIR/{question}]", False))
    text = (inspect.getdoc(method) or "").partition("Args:")[0]
    return with_dialect(click.Command(directory, None, run, parameters, text))


def counterfactual_command(directory: str) -> click.Command:
    return _question_command(directory, "counterfactual")


def design_command(directory: str) -> click.Command:
    return _question_command(directory, "design")


def compare_saved(directories: tuple[str, ...], draws: int, seed: int, out: Path | None) -> None:
    if out is not None:
        require_writable(out.parent, [out.name])
    fits = {directory: load(directory) for directory in directories}
    table = compare(fits, draws=draws, seed=seed)
    click.echo(
        table.drop(columns=["likelihood", "warning"]).to_string(float_format="{:,.2f}".format)
    )
    for name, row in table.iterrows():
        click.echo(f"\n{name}: the likelihood of {row['likelihood']}. {row['warning']}".rstrip())
    if out is not None:
        with replacing(out.parent) as staging:
            write_csv(table.reset_index(), staging / out.name)
    raise SystemExit(0 if all(each.converged for each in fits.values()) else NOT_CONVERGED)


def replicate(paper: str, seed: int, out: Path | None) -> None:
    if out is not None:
        # How many tables there will be is known only at the end, and it is under twenty.
        require_writable(out, [f"{paper}-{number}.csv" for number in range(1, 20)])
    unconverged = []

    def fitted(models: list[Model], **options: Any) -> list[Fit]:
        results = fit_many(models, seed=seed, checks=False, **options)
        for number, result in enumerate(results, 1):
            if not result.converged:
                unconverged.append(result)
                which = f"fit {number} of {len(results)} in " if len(results) > 1 else ""
                click.echo(f"\nWarning, for {which}what follows: {result.warnings[0]}")
        return results

    for number, (title, table) in enumerate(replication(paper)(fitted, simulate, seed), 1):
        click.echo(f"\n{title}\n{table.to_string(float_format='{:.3g}'.format, na_rep='')}")
        if out is not None:
            with replacing(out) as staging:
                write_csv(table.reset_index(), staging / f"{paper}-{number}.csv")
    raise SystemExit(NOT_CONVERGED if unconverged else 0)


def demo(name: str, seed: int, out: Path | None) -> None:
    if out is not None:
        require_writable(out, saving.FILES)
        answers = out / "counterfactual"
        require_writable(answers, _answer_files(name, "counterfactual", answers))
    design = FAMILIES[name].designs[0]
    made = simulate(design, seed=seed)
    click.echo(f"Simulated the design '{design}'.\n{made.model.describe()}\n")
    result = fit(made.model, seed=seed)
    click.echo(shown(result.summary().assign(truth=made.truth)))
    for line in notice_lines(result.warnings):
        click.echo(f"\n{line}")
    state = "Converged" if result.converged else "Not converged"
    click.echo(f"\n{state}, in {sum(result.run['seconds'].values()):.0f} seconds.")
    folder = out or Path(tempfile.mkdtemp(prefix="demandzoo-demo-"))
    question, change = plots_module(name).example(result)
    result.save(folder)
    answer = result.counterfactual(**change, draws=100)
    answer.save(folder / "counterfactual")
    click.echo(f"\n{question}\n{answer.headline}\n\nThe report is {folder / 'report.html'}")
    raise SystemExit(0 if result.converged else NOT_CONVERGED)

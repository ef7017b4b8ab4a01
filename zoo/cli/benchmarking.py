"""`demandzoo benchmark`. This process starts no JAX backend, so it leaves a GPU to the runs."""

import sys
from pathlib import Path

import click
from tqdm.auto import tqdm

from demandzoo.benchmarks import running
from demandzoo.benchmarks.catalogue import posteriors
from demandzoo.benchmarks.report import report
from demandzoo.models.answers.folders import replacing, require_writable
from demandzoo.models.answers.pages import plain
from demandzoo.models.answers.results import write_csv
from demandzoo.models.tables.errors import DataError

_RESULTS = "results.csv"
_REPORT = "report.html"


def list_posteriors() -> None:
    table = posteriors().reset_index()
    for row in [table.columns, *table.to_numpy()]:
        click.echo("{:<20}{:<17}{:>9}{:>7}  {}".format(*row))


def _listed(text: str) -> list[str]:
    return [word.strip() for word in text.split(",")]


def _counts(text: str) -> list[int]:
    try:
        return [int(word) for word in _listed(text)]
    except ValueError:
        raise DataError(f"--chains is {text!r}. Give whole numbers, as in 4,64,1024.") from None


def _name(entry: running.Entry) -> str:
    sampler = f"{entry.sampler} ({entry.coordinates})" if entry.coordinates else entry.sampler
    return f"{entry.posterior}, {sampler}, {entry.chains:,} chains"


def _verdict(row: running.Row) -> str:
    if not row["passed"]:
        return f"did not pass: {row['reason']}"
    rate, whole = (plain(row[name]) for name in ("ess_per_second", "whole_seconds"))
    return f"passed, at {rate} effective draws a second. The whole process took {whole} s."


def benchmark(
    names: tuple[str, ...],
    samplers: str,
    chains: str,
    coordinates: str,
    device: str | None,
    seed: int,
    time_limit: float,
    out: Path,
) -> None:
    """The files are saved after every run, so an interrupted benchmark keeps what it has."""
    entries = running.entries_for(
        names or list(posteriors().index),
        _listed(samplers),
        _counts(chains),
        _listed(coordinates),
        seed,
    )
    require_writable(out, [_RESULTS, _REPORT])
    machine = running.machine(device)
    rows = []
    with tqdm(entries, unit="run", leave=False, file=sys.stderr) as bar:
        for entry in bar:
            bar.set_description(_name(entry))
            rows.append(running.row_for(entry, device, time_limit))
            bar.write(f"{_name(entry)}: {_verdict(rows[-1])}", sys.stdout)
            table = running.table_of(rows, machine["Device"])
            with replacing(out) as staging:
                write_csv(table, staging / _RESULTS)
                (staging / _REPORT).write_text(report(table, machine), encoding="utf-8")
    click.echo(f"\n{table['passed'].sum()} of {len(table)} runs passed. Open {out / _REPORT}")

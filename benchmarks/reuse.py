"""What a fit asks of the device, when one like it has been run already."""

import tempfile
from pathlib import Path

import jax

import demandzoo as dz
from benchmarks.measure import Row, Runner, Settings
from demandzoo.benchmarks import catalogue

_COMPILING = "/jax/core/compile/backend_compile_duration"
_ONE_CALL = "ExecuteHelperOnSingleDevice"  # how JAX's profiler names a run of compiled code


def _with_fewer_rows(name: str) -> dz.Model:
    model = dz.posterior(name).model
    key, table = next(iter(model.tables.items()))
    options = catalogue.read_json(name, catalogue.DESCRIPTION)["options"]
    return type(model)(**dict(model.tables) | {key: table[:-3]}, **options)


def _calls_in_a_fit(model: dz.Model, settings: Settings) -> int:
    """The profiler slows the chains, which then take more calls. So this is an upper bound."""
    options = jax.profiler.ProfileOptions()
    options.python_tracer_level = 0
    options.host_tracer_level = 1
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder, profiler_options=options):
            dz.fit(model, **settings._asdict(), checks=False, progress=False)
        profile = jax.profiler.ProfileData.from_file(str(next(Path(folder).rglob("*.pb"))))
    lines = [line for plane in profile.planes for line in plane.lines]
    calls = sum(event.name.endswith(_ONE_CALL) for line in lines for event in line.events)
    if not calls:
        raise RuntimeError(f"The profile has no event '{_ONE_CALL}'. JAX may have renamed it.")
    return calls


def after_another(name: str) -> Runner:
    """Fit a posterior of the suite, and then the same table without its last three rows."""

    def run(settings: Settings) -> Row:
        dz.fit(dz.posterior(name).model, **settings._asdict(), progress=False)
        seconds = [0.0]

        def note(event: str, duration: float, **_: object) -> None:
            if event == _COMPILING:
                seconds.append(duration)

        jax.monitoring.register_event_duration_secs_listener(note)
        fit = dz.fit(_with_fewer_rows(name), **settings._asdict(), progress=False)
        return {
            "converged": fit.converged,
            "longest_compile": max(seconds),
            "calls": _calls_in_a_fit(_with_fewer_rows(name), settings),
        }

    return run

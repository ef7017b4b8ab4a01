"""Several devices, several processes, and what can be checked for a GPU without one."""

import functools
import os
import re
import socket
import subprocess
import sys
import time
from pathlib import Path

import jax
import numpy as np
import pytest
from small_models import kuhn_tucker, market, one_index, panel, tariffs, translog

import demandzoo as dz
from demandzoo.run import checkpoints
from demandzoo.run.stepping import advance, first_state

long = pytest.mark.long
FIT = [
    sys.executable,
    "-m",
    "demandzoo",
    "fit",
    "block-rate",
    "households.csv",
    "--tariffs",
    "tariffs.csv",
]


@pytest.fixture
def folder(tmp_path):
    for name, table in dz.simulate("two-block", households=301).tables.items():
        table.to_csv(tmp_path / f"{name}.csv", index=False)
    return tmp_path


def assert_as_on_one_device(folder, **options):
    alone = dz.fit(dz.BlockRate(folder / "households.csv", folder / "tariffs.csv"), **options)
    draws = [fit.idata.posterior["price_elasticity"] for fit in (dz.load(folder / "run"), alone)]
    np.testing.assert_allclose(*draws, rtol=1e-6)


@long
@pytest.mark.parametrize("method", ["auto", "rows"])
def test_three_devices_give_the_draws_of_one(folder, method):
    words = [*FIT, "--chain-method", method, "--draws", "50", "--out", "run"]
    done = subprocess.run(
        words, cwd=folder, env=os.environ | {"JAX_NUM_CPU_DEVICES": "3"}, capture_output=True
    )
    assert done.returncode == 3, done.stderr
    assert_as_on_one_device(folder, draws=50)


@long
@pytest.mark.parametrize(
    "model", ["panel(7)", "translog(20)", "one_index(20)", "kuhn_tucker(20)", "market(4)"]
)
def test_every_family_shards_its_chains_and_its_rows(model):
    script = f"""
import numpy as np, demandzoo as dz
from small_models import kuhn_tucker, market, one_index, panel, translog
model = {model}
alone, *shared = (
    dz.fit(model, chain_method=method, draws=10, warmup=5).summary()["mean"]
    for method in ("cores", "devices", "rows")
)
for means in shared:
    np.testing.assert_allclose(means, alone, rtol=1e-5)
"""
    done = subprocess.run(
        [sys.executable, "-c", script],
        cwd=Path(__file__).parents[1],
        env=os.environ | {"JAX_NUM_CPU_DEVICES": "3"},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr


def two_processes(folder, *extra):
    with socket.socket() as spare:
        spare.bind(("127.0.0.1", 0))
        cluster = ["--coordinator", f"127.0.0.1:{spare.getsockname()[1]}", "--processes", "2"]
    return [
        subprocess.Popen(
            [*FIT, *cluster, "--process-id", number, "--out", "run", *extra],
            cwd=folder,
            stderr=subprocess.PIPE,
            text=True,
        )
        for number in "01"
    ]


def finished(process):
    try:
        return process.communicate(timeout=240)[1]
    finally:
        process.kill()


@pytest.mark.long
def test_two_processes_match_one(folder):
    for process in two_processes(folder, "--draws", "50"):
        errors = finished(process)
        assert process.returncode == 3, errors
    assert_as_on_one_device(folder, draws=50)


@long
def test_a_run_that_loses_a_process_fails_clearly_and_resumes(folder):
    settings = "--draws", "1000", "--thin", "100"
    first, second = two_processes(folder, *settings)
    while not (folder / "run" / checkpoints.FILE).exists() and first.poll() is None:
        time.sleep(0.05)
    second.kill()
    finished(second)
    assert "Another process of this run has died" in finished(first)
    assert first.returncode == 1
    for process in two_processes(folder, *settings, "--resume"):
        errors = finished(process)
        assert process.returncode == 0, errors
    assert_as_on_one_device(folder, draws=1000, thin=100)


SAMPLERS = {
    "block-rate": (lambda: tariffs(12), ("auto", "nuts", "gibbs")),
    "translog": (lambda: translog(12, form="nonlinear"), ("gibbs", "nuts")),
    "one-index": (lambda: one_index(12, errors="student"), ("hmc",)),
    "kuhn-tucker": (lambda: kuhn_tucker(12), ("hmc",)),
    "panel": (lambda: panel(4), ("auto", "nuts", "gibbs")),
    "market": (lambda: market(3), ("auto", "nuts")),
    "market-sales": (lambda: market(1, size=40, nodes="latent"), ("auto", "gibbs")),
}


@pytest.mark.parametrize(
    "name", ["block-rate", *(pytest.param(name, marks=long) for name in list(SAMPLERS)[1:])]
)
def test_every_sampler_lowers_for_cuda_with_no_host_callback(name, x64):
    model = SAMPLERS[name][0]()
    for sampler in SAMPLERS[name][1]:
        ready = model.sampling.plan(sampler, np.random.default_rng(0)).sampler

        def chain(ready, number):
            run = functools.partial(advance, warmup=10, room=4)
            return run(ready, 0, number, first_state(ready, 0, number), jax.numpy.array([0, 4, 1]))[
                1
            ]

        vmapped = jax.jit(jax.vmap(chain, (None, 0)))
        exported = jax.export.export(vmapped, platforms=["cuda"])(ready, np.arange(8))
        assert "stablehlo.while" in exported.mlir_module()
        assert not re.search(r"custom_call @\w*callback", exported.mlir_module())


def test_single_precision_is_refused_on_large_data():
    model = dz.simulate("tokyo", households=30_000).model
    for use in (model.kernel, model.log_density):
        with pytest.raises(dz.DataError, match="jax_enable_x64"):
            use()


@pytest.mark.parametrize(
    "name", ["block-rate", *(pytest.param(name, marks=long) for name in list(SAMPLERS)[1:])]
)
def test_an_accelerators_batches_give_the_draws_of_a_cpu(name, request):
    def means():
        fit = dz.fit(SAMPLERS[name][0](), draws=10, warmup=5, checks=False, progress=False)
        return fit.summary()["mean"]

    on_a_cpu = means()
    request.getfixturevalue("as_on_an_accelerator")
    np.testing.assert_allclose(means(), on_a_cpu, rtol=1e-3)

import os
from pathlib import Path

import jax
import pytest

import demandzoo as dz
from demandzoo.kernels import cores

jax.config.update("jax_numpy_rank_promotion", "raise")


def pytest_configure(config):
    """The quick tests spend most of their time compiling, so XLA is asked to do less of it.

    The library sets the level of optimisation for what it compiles itself, so that code is what
    users get. The long tests keep all of XLA's defaults.
    """
    if "not long" not in config.option.markexpr:
        return
    flags = [
        "--xla_backend_optimization_level=0",
        "--xla_cpu_parallel_codegen_split_count=1",  # the other workers have the other cores
    ]
    if jax.__version_info__ < (0, 11):  # XLA aborts at a flag that it no longer has
        flags.append("--xla_cpu_use_fusion_emitters=false")
    os.environ.setdefault("XLA_FLAGS", " ".join(flags))


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """A folder's tests share fits, so they go to one worker."""
    for item in items:
        item.add_marker(pytest.mark.xdist_group(item.path.parent.name))


@pytest.fixture(scope="session", autouse=True)
def own_cache(tmp_path_factory):
    """The tests, and the commands that they start, share compilations that last for one run."""
    base = tmp_path_factory.getbasetemp()
    os.environ["XDG_CACHE_HOME"] = str(base.parent if "PYTEST_XDIST_WORKER" in os.environ else base)
    dz.keep_compilations()


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(scope="session")
def public_data():
    """The folder of public data sets, which are not part of the repository."""
    folder = os.environ.get("DEMANDZOO_DATA")
    if not folder:
        pytest.skip("set DEMANDZOO_DATA to the folder of public data sets")
    return Path(folder)


@pytest.fixture(autouse=True)
def room_for_compilations():
    """Compiled code holds memory mappings, and Linux aborts a process that has over 65,530."""
    mappings = Path("/proc/self/maps")
    if mappings.exists() and mappings.read_bytes().count(b"\n") > 45_000:
        jax.clear_caches()


@pytest.fixture
def as_on_an_accelerator(monkeypatch):
    """The CPU takes the paths that a GPU would: batches, and vmapped chains."""
    jax.clear_caches()
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    yield
    jax.clear_caches()
    cores._compiler_options.cache_clear()


@pytest.fixture(params=["cpu", "accelerator"])
def on_any_device(request):
    if request.param == "accelerator":
        request.getfixturevalue("as_on_an_accelerator")

"""Where compilations are kept, and how many."""

import os
import subprocess
import sys

from demandzoo import caching


def folder_chosen(tmp_path, code="", **variables):
    ours = {name: x for name, x in os.environ.items() if not name.startswith("JAX_")}
    script = f"{code}\nimport demandzoo as dz\nprint(dz.keep_compilations())"
    variables = ours | {"XDG_CACHE_HOME": str(tmp_path)} | variables
    return subprocess.check_output([sys.executable, "-c", script], env=variables, text=True).strip()


def test_a_folder_that_jax_was_given_is_kept(tmp_path):
    theirs = str(tmp_path / "theirs")
    assert folder_chosen(tmp_path) == str(tmp_path / "demandzoo")
    assert folder_chosen(tmp_path, JAX_COMPILATION_CACHE_DIR=theirs) == theirs
    code = f"import jax; jax.config.update('jax_compilation_cache_dir', {theirs!r})"
    assert folder_chosen(tmp_path, code) == theirs


def test_our_folder_loses_its_least_used_compilations_and_nothing_else(tmp_path):
    names = ["jit_old-cache", "notes.txt", "jit_newer-cache", "jit_newest-cache"]
    for folder in (tmp_path / "demandzoo", tmp_path / "theirs"):
        folder.mkdir()
        for used, name in enumerate(names):
            with (folder / name).open("wb") as file:
                file.truncate(caching.MOST_BYTES // 2)  # a sparse file, which takes no room
            os.utime(folder / name, (used, 0))
    folder_chosen(tmp_path)
    folder_chosen(tmp_path, JAX_COMPILATION_CACHE_DIR=str(tmp_path / "theirs"))
    assert set(os.listdir(tmp_path / "demandzoo")) == set(names[1:])
    assert set(os.listdir(tmp_path / "theirs")) == set(names)

"""`dz.keep_compilations`."""

import contextlib
import os
import sys
from pathlib import Path

MOST_BYTES = 2**30


def cache_folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "demandzoo")


def _folder_given_to_jax() -> str | None:
    if "jax" in sys.modules and (folder := sys.modules["jax"].config.jax_compilation_cache_dir):
        return str(folder)
    return os.environ.get("JAX_COMPILATION_CACHE_DIR")


def _trim(folder: Path) -> None:
    """Delete the compilations that were used longest ago, until the rest fit in `MOST_BYTES`.

    JAX's own cap reads a file for every entry each time that it adds one, and fails on entries
    that were written without a cap.
    """
    with contextlib.suppress(OSError):  # another process may be trimming too
        entries = {path: path.lstat() for path in folder.glob("jit_*-cache")}
        kept = 0
        for path in sorted(entries, key=lambda path: -entries[path].st_atime):
            kept += entries[path].st_size
            if kept > MOST_BYTES:
                path.unlink()


def keep_compilations(folder: str | os.PathLike[str] | None = None) -> Path:
    """Keep compiled code on disk, as the command line does, so that later processes start sooner.

    This turns on JAX's persistent cache for the whole process. Call it before the first fit.

    Args:
        folder: Where to keep it. The default is any folder that JAX has been given, and otherwise
            ~/.cache/demandzoo, which each call trims to 1 GB. No other folder is trimmed. The code
            in it is run, so let nobody else write there.

    Returns:
        The folder.

    Examples:
        >>> dz.keep_compilations()
    """
    home = cache_folder()
    given = _folder_given_to_jax()
    if not folder and given and "://" in given:  # a remote store, which only JAX can open
        return Path(given)
    chosen = Path(folder or given or home)
    chosen.mkdir(0o700, parents=True, exist_ok=True)
    if chosen == home:
        _trim(home)
    os.environ["JAX_COMPILATION_CACHE_DIR"] = str(chosen)  # JAX reads these when it is imported
    least = os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    if "jax" in sys.modules:
        from jax import config
        from jax.experimental.compilation_cache import compilation_cache

        config.update("jax_persistent_cache_min_compile_time_secs", float(least))
        compilation_cache.set_cache_dir(str(chosen))
        compilation_cache.reset_cache()
    return chosen

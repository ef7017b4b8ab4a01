"""`dz.keep_compilations`."""

import os
import sys
from pathlib import Path


def keep_compilations(folder: str | os.PathLike[str] | None = None) -> Path:
    """Keep compiled code on disk, as the command line does, so that later processes start sooner.

    This turns on JAX's persistent cache for the whole process. Call it before the first fit.

    Args:
        folder: Where to keep it. The default is $JAX_COMPILATION_CACHE_DIR, or ~/.cache/demandzoo.
            The code in it is run, so let nobody else write there.

    Examples:
        >>> dz.keep_compilations()
    """
    home = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "demandzoo")
    chosen = Path(folder or os.environ.get("JAX_COMPILATION_CACHE_DIR") or home)
    chosen.mkdir(0o700, parents=True, exist_ok=True)
    os.environ["JAX_COMPILATION_CACHE_DIR"] = str(chosen)  # JAX reads these when it is imported
    least = os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    if "jax" in sys.modules:
        from jax import config
        from jax.experimental.compilation_cache import compilation_cache

        config.update("jax_persistent_cache_min_compile_time_secs", float(least))
        compilation_cache.set_cache_dir(str(chosen))
        compilation_cache.reset_cache()
    return chosen

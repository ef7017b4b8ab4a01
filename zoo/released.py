"""The module paths that released programs import, kept alive after their code has moved.

`demandzoo source` printed programs that import modules by path, and users have kept those files.
"""

import importlib
import sys
from collections.abc import Sequence
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

MOVED = {
    f"demandzoo.models.{family}.data": f"demandzoo.models.{family}.inputs.data"
    for family in ("block_rate", "block_rate.panel", "translog", "market")
}
"""From each old path to the module that now holds its names."""
MOVED["demandzoo.kernels.translog.conditionals"] = "demandzoo.kernels.translog.restrictions"


class _MovedModules(MetaPathFinder, Loader):
    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        """An import gives whatever `sys.modules` holds once this returns."""
        sys.modules[module.__name__] = importlib.import_module(MOVED[module.__name__])


def keep_paths_alive() -> None:
    sys.meta_path.append(_MovedModules())

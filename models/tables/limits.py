"""Limits on input, well above real use, and on what a run may ask of memory."""

import contextlib
import os
from pathlib import Path
from typing import Any

from demandzoo.models.tables.errors import DataError, whole_number

LIMITS = {
    "bytes in a table's file": 2_000_000_000,
    "rows": 20_000_000,
    "columns": 10_000,
    "terms in a formula": 2_000,
    "columns in a spline": 200,
    "degrees of a polynomial": 30,
    "blocks in a tariff": 100,
    "goods": 200,
    "goods with free slopes": 60,
    "nodes": 1_001,
    "products in a market": 3_000,
    "consumers in a market": 1_000_000,
    "chains": 65_536,
    "steps in a chain": 1_000_000_000,
    "bytes of YAML": 2_000_000,
    "levels of YAML nesting": 30,
    "YAML aliases": 1_000,
}


def within(limit: str, count: int, place: object, remedy: str) -> None:
    """Refuse a count above the one that `LIMITS` has under the name `limit`."""
    if count > LIMITS[limit]:
        raise DataError(
            f"{place}: the limit is {LIMITS[limit]:,} {limit}, and this has {count:,}. {remedy}"
        )


def require_seed(seed: int, least: int = 0) -> None:
    whole_number("seed", seed, least)
    if seed >= 2**63:
        raise DataError(f"`seed` is {seed}. Give a whole number below 2**63.")


def require_key_seed(seed: Any) -> None:
    """For a seed that only JAX reads, which takes a negative one too."""
    require_seed(seed, least=-(2**63))


def require_nodes(nodes: int | None, has_quadrature: bool) -> None:
    """Refuse a number of quadrature nodes that is out of range, or that would be ignored."""
    if nodes is None:
        return
    if not has_quadrature:
        raise DataError("With these options the density needs no quadrature. Leave `nodes` out.")
    whole_number("nodes", nodes, 9)
    within("nodes", nodes, "`nodes`", "Give fewer.")


def memory() -> float:
    """The machine's memory in bytes, or the cap on this container or process if that is less."""
    found = [float("inf")]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        found.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with contextlib.suppress(ValueError, OSError):
        found.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    with contextlib.suppress(ImportError):  # Windows has no such module
        import resource

        cap = resource.getrlimit(resource.RLIMIT_AS)[0]
        found += [cap] if cap > 0 else []
    return min(found)


def require_memory(numbers: float, what: str, remedy: str) -> None:
    """Refuse work that would hold more float64 numbers at once than memory can."""
    if 8 * numbers > memory():
        raise DataError(
            f"{what} would need about {8 * numbers / 1e9:,.0f} GB, and this machine has "
            f"{memory() / 1e9:,.0f} GB. {remedy}"
        )

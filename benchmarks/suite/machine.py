"""A description of the machine. It is a process of its own, so that it holds no GPU for long."""

import contextlib
import importlib.metadata
import json
import platform
import re
from pathlib import Path

import jax

from demandzoo.kernels.cores import core_count
from demandzoo.models.tables.limits import memory


def _processor() -> str:
    with contextlib.suppress(OSError):
        text = Path("/proc/cpuinfo").read_text(encoding="utf-8")
        if found := re.search(r"^model name\s*: (.+)", text, re.MULTILINE):
            return found[1]
    return platform.processor() or platform.machine()


def described() -> dict[str, str]:
    devices = jax.devices()
    packages = ("demandzoo", "jax", "jaxlib", "numpyro")
    return {
        "Device": f"{len(devices)} × {devices[0].device_kind}",
        "Processor": f"{_processor()}, {core_count()} cores",
        "Memory": f"{memory() / 1e9:,.0f} GB",
        "System": f"{platform.system()} on {platform.machine()}",
        "Python": platform.python_version(),
        **{package: importlib.metadata.version(package) for package in packages},
    }


if __name__ == "__main__":
    print(json.dumps(described()))

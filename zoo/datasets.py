"""`dz.dataset`: the public data of the manual, from their makers' own files."""

import hashlib
import os
import sys
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from demandzoo.caching import cache_folder
from demandzoo.models.answers.folders import replacing, require_writable
from demandzoo.models.answers.results import write_csv
from demandzoo.models.tables.errors import DataError, suggestion
from demandzoo.models.tables.files.reading import read

_GITHUB = "https://raw.githubusercontent.com"


class Source(NamedTuple):
    repository: str
    commit: str
    file: str  # in the repository's folder `data`
    sha256: str
    credit: str

    @property
    def url(self) -> str:
        host = os.environ.get("DEMANDZOO_MIRROR") or _GITHUB
        return f"{host.rstrip('/')}/{self.repository}/{self.commit}/data/{self.file}"


SOURCES = {
    "santa-monica": Source(
        "California-Data-Collaborative/RateParser",
        "c100692cd9f0052c4493bbb9644da20fd1e5ce2a",
        "santamonica.rda",
        "6743666b1d1541e4f2285ee0a82e6be732f4d2bb38b4b6c026f530a19e561333",
        "Water bills of the City of Santa Monica, packaged by the California Data Collaborative in "
        "the R package RateParser (MIT licence).",
    ),
    "canada-spending": Source(
        "cran/easi",
        "549332df4a71e62c98bfab67640d055ef8aba835",
        "hixdata.rda",
        "83ced79aa93666cbc38ad1cad73d0e0533c7b332ff49b9bc94afce7ec8934c5e",
        "Spending of Canadian single renters, from Lewbel and Pendakur (2009), packaged in the R "
        "package easi (GPL).",
    ),
    "canada-recreation": Source(
        "plloydsmith/rmdcev",
        "037c54811ff0ed4b6719e322d30d646f6c1cb65d",
        "data_rec.RData",
        "5a1c28eec0958bf725560908e5d22af9f461a37bf508225bb1fbed602431c239",
        "The 2012 Canadian Nature Survey, with travel costs by Patrick Lloyd-Smith, from the R "
        "package rmdcev (MIT licence).",
    ),
}


def _local_copy(name: str, source: Source) -> Path | None:
    """The file under $DEMANDZOO_DATA. It is the user's own, so a wrong one is left as it is."""
    if not (folder := os.environ.get("DEMANDZOO_DATA")):
        return None
    paths = (Path(folder, part, source.file).expanduser() for part in ("", "originals", name))
    path = next(filter(Path.is_file, paths), None)
    if path and hashlib.sha256(path.read_bytes()).hexdigest() != source.sha256:
        raise DataError(
            f"{path} is not the maker's file, or is damaged: its SHA-256 hash differs. Replace it "
            f"with {source.url}, or read it as it is with dz.read."
        )
    return path


def _downloaded(source: Source) -> Path:
    try:
        import pooch
    except ImportError:
        raise DataError("To download data, run: pip install 'demandzoo[data]'") from None
    by_hand = f"Or save {source.url} in a folder, and set DEMANDZOO_DATA to that folder."
    try:
        cache_folder().mkdir(0o700, parents=True, exist_ok=True)  # compiled code is kept there too
        folder = cache_folder() / "datasets"
        return Path(pooch.retrieve(source.url, f"sha256:{source.sha256}", source.file, folder))
    except ValueError:
        raise DataError(
            f"The download of {source.file} is damaged or cut short, and was not kept. Try again. "
            f"{by_hand}"
        ) from None
    except OSError as error:  # every error of a connection is one
        raise DataError(
            f"{source.file} could not be downloaded and saved ({type(error).__name__}). Check the "
            f"connection, and try again. {by_hand}"
        ) from None


def dataset(name: str) -> pd.DataFrame:
    """A public table that the manual uses, whole and as its maker published it.

    It looks under $DEMANDZOO_DATA first. Otherwise it downloads the file once, at a fixed commit,
    checks its hash and keeps it in ~/.cache/demandzoo. It prints whom to credit, and keeps that in
    `attrs["credit"]`. It needs `pip install 'demandzoo[data]'`.

    Args:
        name: "santa-monica", "canada-spending" or "canada-recreation".

    Examples:
        >>> trips = dz.dataset("canada-recreation")
    """
    if not isinstance(name, str) or name not in SOURCES:
        raise DataError(
            f"There is no data set {name!r}.{suggestion(name, SOURCES)} Choose one of: "
            f"{', '.join(SOURCES)}."
        )
    source = SOURCES[name]
    table = read(_local_copy(name, source) or _downloaded(source))
    table.attrs["credit"] = source.credit
    print(f"Please credit: {source.credit}", file=sys.stderr)
    return table


def save_as_csv(name: str, path: Path) -> int:
    """Returns the number of rows."""
    require_writable(path.parent, [path.name])
    table = dataset(name)
    with replacing(path.parent) as staging:
        write_csv(table, staging / path.name)
    return len(table)

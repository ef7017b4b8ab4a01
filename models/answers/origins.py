"""Which fit a saved counterfactual or design came from, and marking it once that fit is replaced.

An answer's manifest names its fit, and that fit's folder. A fit's manifest lists the answers that
were saved elsewhere than in its folder or just below it.
"""

import contextlib
import hashlib
import os
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from demandzoo.models.answers import pages
from demandzoo.models.answers.checks import OUT_OF_DATE
from demandzoo.models.answers.folders import Manifest, is_ours, manifest_of, replacing
from demandzoo.models.answers.recognising import answer_page
from demandzoo.models.tables.errors import DataError

WARNINGS_FILE = "warnings.txt"
_WARNING = (
    f"{OUT_OF_DATE}: the fit that this came from has since been replaced by another. "
    "Ask the new fit the same question."
)


class Origin(NamedTuple):
    """The fit behind an answer."""

    fit_id: str
    folder: Path | None  # where it was last saved or loaded from, as an absolute path


def fit_id(draws: Mapping[str, np.ndarray]) -> str:
    """A short name for a fit, which depends only on its draws."""
    digest = hashlib.sha256()
    for name in sorted(draws):
        digest.update(name.encode())
        digest.update(np.ascontiguousarray(draws[name], float).data)
    return digest.hexdigest()[:12]


def _relative(path: Path, start: Path) -> str:
    try:
        return Path(os.path.relpath(path.resolve(), start.resolve())).as_posix()
    except ValueError:  # they are on different drives
        return path.resolve().as_posix()


def record_origin(manifest: Manifest, folder: Path, origin: Origin | None) -> None:
    """Note an answer's fit in the manifest of the folder that the answer is being saved to."""
    manifest.answer_from_fit = origin.fit_id if origin else None
    manifest.answer_from_folder = None
    if origin and origin.folder:
        manifest.answer_from_folder = _relative(origin.folder, folder)


def tell_fit(folder: Path, origin: Origin | None) -> None:
    """List a saved answer in its fit's manifest, or mark it if that fit is already replaced."""
    if origin is None or origin.folder is None:
        return
    with contextlib.suppress(DataError):  # the fit's folder may be read-only
        manifest = manifest_of(origin.folder)
        link = _relative(folder, origin.folder)
        is_at_hand = "/" not in link and link != ".."
        if manifest.fit not in (None, origin.fit_id):
            _mark(folder)
        elif manifest.fit and not is_at_hand and link not in manifest.answers:
            with replacing(origin.folder) as staging:
                staging.manifest.answers.append(link)


def mark_out_of_date(folder: Path, replaced_fit: str | None, new_fit: str) -> list[Path]:
    """Mark the answers of the fits that a folder held before, and return the answers' folders.

    Args:
        folder: The folder that a fit has just been saved to.
        replaced_fit: The id of the fit that was there, or None if there was none.
        new_fit: The id of the fit that is there now.
    """
    at_hand = [folder, *sorted(path for path in folder.iterdir() if os.path.isdir(path))]
    elsewhere = [folder.resolve() / str(link) for link in manifest_of(folder).answers]
    marked = []
    for place in (*at_hand, *elsewhere):
        try:
            manifest = manifest_of(place)
        except (DataError, OSError):
            continue
        source = manifest.answer_from_fit
        home = manifest.answer_from_folder
        names_this_folder = home is not None and (place / str(home)).resolve() == folder.resolve()
        if source is None and (place == folder or not os.path.exists(place / "run.json")):
            source = replaced_fit  # an early release saved it, by default inside its fit's folder
        belongs = names_this_folder or (place in at_hand and source == replaced_fit)
        if belongs and source not in (None, new_fit) and _mark(place):
            marked.append(place if place in at_hand else place.resolve())
    return marked


def _mark(folder: Path) -> bool:
    """Put a warning at the top of an answer's page and of its warnings. Say if there was one."""
    manifest = manifest_of(folder)
    page = answer_page(folder)
    if page is None and WARNINGS_FILE not in manifest.files:
        return False
    notice = pages.notices([_WARNING])
    try:
        paths = [path for path in (page, folder / WARNINGS_FILE) if path and path.exists()]
        texts = {path: path.read_text(encoding="utf-8", errors="replace") for path in paths}
        unmarked = [path for path, text in texts.items() if _WARNING not in text]
        ours = [path for path in unmarked if is_ours(path, manifest)]
        if ours:
            with replacing(folder) as staging:
                for path in ours:
                    if path == page:
                        text = texts[path].replace("</h1>\n", f"</h1>\n{notice}\n", 1)
                    else:
                        text = f"{_WARNING}\n{texts[path]}"
                    (staging / path.name).write_text(text, encoding="utf-8")
        left = [path.name for path in unmarked if path not in ours]
        reason = f"you have edited {' and '.join(left)}" if left else ""
    except (DataError, OSError) as error:
        unmarked = []
        reason = str(error)
    if reason:
        warnings.warn(f"{folder} is out of date, but is not marked so: {reason}", stacklevel=2)
    return bool(unmarked)

"""Telling from its content whether demandzoo wrote a file that no manifest lists.

The first releases kept no manifest, a copy of a folder may lose it, and a checkpoint has none. A
name proves nothing: a file must have the exact form that demandzoo gives it, and agree with the
files that were saved with it. A file that is in doubt is the user's.
"""

import csv
import html
import io
import json
import re
import zipfile
from collections.abc import Callable
from pathlib import Path

from demandzoo.models.answers import pages
from demandzoo.models.answers.workbooks import is_as_written

_COUNTERFACTUAL_TITLE = "What the change would do"
_DESIGN_TITLE = "A tariff for the targets"
_PAGE = re.compile(
    r'<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">.*'
    rf"<title>(Demand estimates: .* model|{_COUNTERFACTUAL_TITLE}|{_DESIGN_TITLE})</title><style>\n"
)
_STATISTICS = ["mean", "sd", "q2.5", "q97.5"]
_DIAGNOSTICS = ["mcse", "ess_bulk", "ess_tail", "r_hat", "inefficiency", "geweke_p"]
_SHOWN_WHOLE = (
    "total",
    "by_good",
    "by_firm",
    "by_market",
    "by_decile",
    "by_group",
    "bill_impacts",
    "by_block",
)
_NOT_SHOWN = (
    "by_household",
    "by_product",
    "offsetting_savings",
    "by_tariff_and_block",
    "if_average_price",
)

Columns = dict[str, tuple[str, ...]]
"""A CSV file's cells, as text, by header."""


def looks_like_ours(path: Path) -> bool:
    """Whether the file has the form that demandzoo gives a file of its name."""
    if not path.is_file():
        return False
    tests = [_BY_NAME[path.name]] if path.name in _BY_NAME else []
    # The user chooses the name of a report, and of the table from `compare`.
    return any(_passes(test, path) for test in (*tests, _is_page, _is_study))


def answer_page(folder: Path) -> Path | None:
    """The page of the counterfactual or design that is saved in this folder, if there is one."""

    def is_answer(path: Path) -> bool:
        return path.is_file() and _title(path) in (_COUNTERFACTUAL_TITLE, _DESIGN_TITLE)

    paths = (folder / name for name in ("counterfactual.html", "report.html"))
    return next((path for path in paths if _passes(is_answer, path)), None)


def _passes(test: Callable[[Path], bool], path: Path) -> bool:
    """A file that cannot even be read in the expected form fails the test."""
    try:
        return test(path)
    except Exception:  # each format has its own errors
        return False


def _title(path: Path) -> str | None:
    with path.open(encoding="utf-8") as file:
        match = _PAGE.match(file.read(1000))
    return match[1] if match else None


def _is_page(path: Path) -> bool:
    return bool(_title(path)) and path.read_text("utf-8").endswith("\n</body></html>\n")


def _columns(path: Path) -> Columns:
    """Raises ValueError unless the file has the quoting and the full rows that pandas writes."""
    text = path.read_text(encoding="utf-8")
    rows = list(csv.reader(io.StringIO(text)))
    rewritten = io.StringIO()
    csv.writer(rewritten, lineterminator="\n").writerows(rows)
    if rewritten.getvalue() != text:
        raise ValueError
    return {column[0]: column[1:] for column in zip(*rows, strict=True)}


def _has_floats(columns: Columns, names: list[str]) -> bool:
    """Whether these are the last columns, with numbers spelt exactly as Python prints them."""
    return list(columns)[-len(names) :] == names and all(
        cell == repr(float(cell)) for name in names for cell in columns[name] if cell
    )


# A fit's files.


def _is_record(path: Path) -> bool:
    text = path.read_text(encoding="utf-8")
    record = json.loads(text)
    as_written = json.dumps(record, indent=2) + "\n"
    return "format_version" in record and "demandzoo" in record["versions"] and text == as_written


def _is_summary(path: Path) -> bool:
    record = json.loads(path.with_name("run.json").read_text(encoding="utf-8"))
    columns = _columns(path)
    return (
        list(columns) == ["parameter", *_STATISTICS, *_DIAGNOSTICS]
        and _has_floats(columns, [*_STATISTICS, *_DIAGNOSTICS])
        and len(columns["parameter"]) == record["sampler"]["parameters"]
    )


def _is_posterior(path: Path) -> bool:
    import h5netcdf  # slow to import, and seldom needed

    with h5netcdf.File(path, "r") as file:
        return (
            set(file.groups) == {"posterior", "sample_stats"}
            and file["posterior"].attrs["inference_library"] == "demandzoo"
        )


def _stored_json(path: Path, name: str) -> str:
    """The JSON text that an .npz file holds as an array of bytes."""
    with zipfile.ZipFile(path) as arrays:
        return arrays.read(f"{name}.npy").partition(b"\n")[2].decode()


def _is_inputs(path: Path) -> bool:
    layout = json.loads(_stored_json(path, "layout"))
    return bool(layout) and all(set(layout[table]) == {"index", "columns"} for table in layout)


def _is_chains(path: Path) -> bool:
    identity = json.loads(_stored_json(path, "about"))[0]
    return "demandzoo" in identity["the package versions"]


# The files of a counterfactual or a design.


def _answer_text(path: Path) -> str:
    """The page that was saved with this file. Raises ValueError if there is none."""
    if (page := answer_page(path.parent)) is None:
        raise ValueError
    return page.read_text(encoding="utf-8")


def _is_warnings(path: Path) -> bool:
    page = _answer_text(path)
    lines = [html.escape(line) for line in path.read_text(encoding="utf-8").splitlines()]
    return all(f'">{line}</p>' in page or f">Warning: {line}</p>" in page for line in lines)


def _is_outcomes(path: Path) -> bool:
    """A table of intervals. If the page shows it, the two must have the same figures."""
    page = _answer_text(path)
    columns = _columns(path)
    if path.stem == "by_household":  # the accounts' ids may follow
        columns = dict(list(columns.items())[: list(columns).index(_STATISTICS[-1]) + 1])
    if not _has_floats(columns, _STATISTICS):
        return False
    if path.stem != "offsetting_savings" and next(iter(columns)) != "outcome":
        return False
    if f"<title>{_DESIGN_TITLE}" in page or path.stem not in _SHOWN_WHOLE:
        return True
    rows = list(zip(*(columns[name] for name in _STATISTICS), strict=True))[: pages.MOST_ROWS]
    figures = [pages.plain(float(cell or "nan")) for row in rows for cell in row]
    tables = re.findall("<tbody>(.*?)</tbody>", page)
    return any(re.findall("<td>(.*?)</td>", table) == figures for table in tables)


def _is_targets(path: Path) -> bool:
    columns = _columns(path)
    is_complete = columns["change_percent"] == ("use", "revenue")
    return is_complete and _has_floats(columns, [*_STATISTICS, "chance_of_missing"])


def _is_class_targets(path: Path) -> bool:
    figures = ["revenue_today", "target", *_STATISTICS, "chance_of_missing"]
    return f"<title>{_DESIGN_TITLE}" in _answer_text(path) and _has_floats(_columns(path), figures)


def _is_typical_bills(path: Path) -> bool:
    columns = _columns(path)
    is_complete = columns["user"] == ("small", "middling", "large")
    return is_complete and _has_floats(columns, ["new use", "new bill", "change, %"])


def _is_comparison(path: Path) -> bool:
    columns = _columns(path)
    return columns["item"][0] == "fixed charge" and _has_floats(columns, ["today", "designed"])


def _is_designed_tariffs(path: Path) -> bool:
    """Whether these are the blocks of the `designed` column in the comparison beside them."""
    comparison = _columns(path.with_name("comparison.csv"))
    blocks: list[list[str]] = []  # the upper end, the price and the fixed charge of each
    fixed = ""
    for item, value in zip(comparison["item"], comparison["designed"], strict=True):
        if item == "fixed charge":
            fixed = value
        elif item.startswith("price"):
            blocks.append(["", value, fixed])
        elif value == "0.0" or (len(blocks) > 1 and value == blocks[-2][0]):
            blocks.pop()  # a block of no width is left out of the tariff
        else:
            blocks[-1][0] = value
    columns = _columns(path)
    found = zip(columns["upper"], columns["price"], columns["fixed"], strict=True)
    ids = list(dict.fromkeys(columns.get("tariff", ())))
    return (
        set(columns) <= {"tariff", "upper", "price", "fixed", "per_days"}
        and list(map(list, found)) == blocks
        and (len(ids) < 2 or ids == list(dict.fromkeys(comparison["tariff"])))
    )


# The tables of `simulate`, `compare` and `replicate`.


def _is_truth(path: Path) -> bool:
    """True values by parameter, starting as those of a released design do."""
    columns = _columns(path)
    return (
        list(columns) == ["parameter", "value"]
        and columns["parameter"][0] in ("price_elasticity", "alpha[s1]", "taste_mean[price]")
        and _has_floats(columns, ["value"])
    )


def _is_simulated(path: Path) -> bool:
    """A simulated table has the form of a user's own, so its time of writing must agree too.

    `simulate` wrote truth.csv just after its tables. Their numbers have all the digits of random
    draws, except in tariffs, which are named t1, t2 and so on.
    """
    truth = path.with_name("truth.csv")
    seconds_earlier = truth.stat().st_mtime - path.stat().st_mtime
    if not (_is_truth(truth) and -0.05 <= seconds_earlier <= 60):
        return False
    columns = _columns(path)
    if list(columns) == ["tariff", "upper", "price", "fixed"]:
        is_numbered = all(re.fullmatch(r"t\d+", name) for name in columns["tariff"])
        return is_numbered and _has_floats(columns, ["upper", "price", "fixed"])
    return any(re.search(r"\.\d{13}", cell) for cells in columns.values() for cell in cells[:20])


def _is_tariffs(path: Path) -> bool:
    return _passes(_is_designed_tariffs, path) or _is_simulated(path)


def _is_study(path: Path) -> bool:
    """The table of `compare`, or one of `replicate`'s, which have the published figures."""
    with path.open(encoding="utf-8") as file:
        header = file.readline(1000).rstrip("\n")
    if re.fullmatch(r"fit,deviance_at_mean,p_dic,dic,dic_rank,.*,likelihood,warning", header):
        return all(cell == repr(float(cell)) for cell in _columns(path)["elpd_loo"] if cell)
    is_numbered = re.fullmatch(r"[a-z-]+-\d+\.csv", path.name)
    has_both = re.search(r",(ours|ours_1|mean,sd|p_dic,dic),published(_\w+)?(,|$)", header)
    return bool(is_numbered and has_both and _columns(path))


_BY_NAME: dict[str, Callable[[Path], bool]] = {
    "run.json": _is_record,
    "summary.csv": _is_summary,
    "posterior.nc": _is_posterior,
    "inputs.npz": _is_inputs,
    "chains.npz": _is_chains,
    "checkpoint.npz": _is_chains,
    "warnings.txt": _is_warnings,
    **{f"{name}.csv": _is_outcomes for name in (*_SHOWN_WHOLE, *_NOT_SHOWN)},
    "targets.csv": _is_targets,
    "class_targets.csv": _is_class_targets,
    "design.xlsx": is_as_written,
    "typical_bills.csv": _is_typical_bills,
    "comparison.csv": _is_comparison,
    "tariffs.csv": _is_tariffs,
    "truth.csv": _is_truth,
    **{f"{name}.csv": _is_simulated for name in ("households", "products", "agents")},
}

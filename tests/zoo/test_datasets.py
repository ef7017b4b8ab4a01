"""Public data, from a local server, and R's files."""

import functools
import hashlib
import http.server
import threading
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from checks import run

import demandzoo as dz
from demandzoo import datasets

rdata = pytest.importorskip("rdata")
R_FILES = Path(__file__).parent / "r-files"
TABLE = pd.DataFrame({"id": [1, 2, 3], "town": ["Añora", "Lugo", "Lugo"], "use": [1.5, np.nan, 3]})


class Server(http.server.ThreadingHTTPServer):
    def stop(self):
        self.shutdown()
        self.server_close()


@pytest.fixture
def served(tmp_path, monkeypatch):
    """A server that has the data set "toy", and the file that it serves."""
    file = tmp_path / "site" / "maker" / "toy" / "abc" / "data" / "toy.rda"
    file.parent.mkdir(parents=True)
    rdata.write_rda(file, {"toy": TABLE.astype({"town": object})})
    digest = hashlib.sha256(file.read_bytes()).hexdigest()
    source = datasets.Source("maker/toy", "abc", "toy.rda", digest, "A maker.")
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path / "site")
    server = Server(("127.0.0.1", 0), handler)
    threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
    monkeypatch.setattr(datasets, "SOURCES", {"toy": source})
    monkeypatch.setenv("DEMANDZOO_MIRROR", f"http://127.0.0.1:{server.server_port}")
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.delenv("DEMANDZOO_DATA", raising=False)
    yield server, file
    server.stop()


def test_it_downloads_once_and_gives_the_credit(served, capsys):
    pd.testing.assert_frame_equal(dz.dataset("toy"), TABLE, check_dtype=False)
    assert "Please credit: A maker." in capsys.readouterr().err
    served[0].stop()
    assert dz.dataset("toy").attrs["credit"] == "A maker."


def test_a_file_that_is_cut_short_is_not_kept(served, tmp_path):
    _, file = served
    whole = file.read_bytes()
    file.write_bytes(whole[:-20])
    with pytest.raises(dz.DataError, match="damaged or cut short"):
        dz.dataset("toy")
    assert not list((tmp_path / "cache" / "demandzoo" / "datasets").iterdir())
    file.write_bytes(whole)
    assert len(dz.dataset("toy")) == 3


def test_with_no_connection_a_local_copy_serves(served, tmp_path, monkeypatch):
    server, file = served
    server.stop()
    with pytest.raises(dz.DataError, match=r"could not be downloaded.*set DEMANDZOO_DATA"):
        dz.dataset("toy")
    monkeypatch.setenv("DEMANDZOO_DATA", str(tmp_path))
    (tmp_path / "originals").mkdir()
    copy = tmp_path / "originals" / "toy.rda"
    copy.write_bytes(file.read_bytes())
    assert len(dz.dataset("toy")) == 3
    copy.write_bytes(b"mine")
    with pytest.raises(dz.DataError, match="is not the maker's file"):
        dz.dataset("toy")
    assert copy.read_bytes() == b"mine"


@pytest.mark.usefixtures("served")
def test_the_command_writes_a_table_and_replaces_no_file(tmp_path):
    out = tmp_path / "toy.csv"
    assert run("dataset", "toy", "--out", out).exit_code == 0
    pd.testing.assert_frame_equal(dz.read(out), TABLE, check_dtype=False)
    out.write_text("mine")
    assert run("dataset", "toy", "--out", out).exit_code == 2
    assert "Did you mean 'toy'" in run("dataset", "tov", "--out", tmp_path / "new.csv").stderr


@pytest.mark.parametrize(
    ("name", "rows", "copy"),
    [
        ("canada-spending", 4847, "households.csv"),
        ("canada-recreation", 34_000, "trips.csv"),
        ("santa-monica", 218_067, None),
    ],
)
def test_the_makers_files_are_read_whole(public_data, name, rows, copy):
    table = dz.dataset(name)
    assert len(table) == rows
    if copy:
        exported = pd.read_csv(public_data / name / copy)
        pd.testing.assert_frame_equal(table[list(exported)], exported, check_dtype=False, atol=1e-6)


def test_r_files_with_one_or_several_tables(tmp_path):
    table = TABLE.astype({"town": object})
    rdata.write_rds(tmp_path / "one.rds", table)
    rdata.write_rda(tmp_path / "two.RData", {"n": np.ones(2), "first": table, "second": table[:1]})
    pd.testing.assert_frame_equal(dz.read(tmp_path / "one.rds"), TABLE, check_dtype=False)
    assert "'first' was read" in dz.read(tmp_path / "two.RData").attrs["notes"][0]
    assert len(dz.read(tmp_path / "two.RData#second")) == 1
    (tmp_path / "bad.rda").write_bytes((tmp_path / "two.RData").read_bytes()[:40])
    for name, words in (("two.RData#n", "no data frame 'n'"), ("bad.rda", "cannot be read as R")):
        with pytest.raises(dz.DataError, match=words):
            dz.read(tmp_path / name)


@pytest.mark.parametrize("name", ["bills.rds", "bills.rda"])
def test_a_tibble_that_r_wrote_keeps_its_dates_and_blanks(name):
    table = dz.read(R_FILES / name)
    assert table.attrs["notes"] == []
    assert table.astype(object).where(table.notna(), None).to_dict("list") == {
        "id": ["007", "2", None],
        "town": ["Añora", None, "Lugo"],
        "band": ["low", "high", "low"],
        "use": [12, None, 3],
        "paid": [1, None, 0],
        "read": ["2024-02-29", None, "1969-12-31"],
        "sent": ["2024-07-01 00:30:00", None, "2024-01-01 23:30:00"],
        "days": [30, 61, None],
        "due": ["2024-03-01", None, "1970-01-01"],
    }


@pytest.mark.parametrize(
    ("name", "values", "note"),
    [
        ("no_zone", ["1970-01-01", "1970-01-02"], "'x' names no time zone"),
        ("weeks", [28, 56], "'x' is in weeks"),
        ("labelled", [1, 99], "'x' has value labels"),
    ],
)
def test_an_r_column_that_could_be_misread_gets_a_note(name, values, note):
    table = dz.read(f"{R_FILES}/columns.rda#{name}")
    assert list(table["x"]) == values
    assert note in table.attrs["notes"][0]


def test_rs_long_integers_keep_every_digit():
    ids = dz.read(f"{R_FILES}/columns.rda#long_ids")["x"]
    assert str(ids[0]) == str(2**53 + 1)
    assert pd.isna(ids[1])


@pytest.mark.parametrize("name", ["matrix", "list", "parts", "repeated"])
def test_an_r_column_that_would_be_lost_is_refused(name):
    with pytest.raises(dz.DataError, match=r"column.* '?x"):
        dz.read(f"{R_FILES}/columns.rda#{name}")

"""Cells that could be misread in silence, and ordinary files that must not be refused."""

import numpy as np
import openpyxl
import pandas as pd
import pytest
from checks import run

import demandzoo as dz
from demandzoo.models.answers.results import write_csv
from demandzoo.models.tables import limits
from demandzoo.models.tables.files.rules import SecondRulesFrame
from demandzoo.models.tables.filters import filtered
from demandzoo.models.tables.table import Table
from demandzoo.registry import inputs_class
from demandzoo.results import frames

pytestmark = pytest.mark.stack
BILLS = """quantity,tariff,read_date
4,north,14/06/2024
12,north,16/07/2024
9,south,20/06/2024
25,south,19/08/2024
"""
TARIFFS = "tariff,upper,price,fixed\nnorth,10,2,15\nnorth,,3,15\nsouth,10,2,20\nsouth,,4,20\n"
SEASONS = "months,upper,price\nJan-Mar,,1\nApr-Dec,,2\n"
FLAT = "upper,price\n,1\n"
BlockRate = inputs_class("block-rate")
Market = inputs_class("market")


@pytest.fixture
def saved(tmp_path):
    def save(text, name="table.csv"):
        (tmp_path / name).write_text(text, encoding="utf-8")
        return tmp_path / name

    return save


@pytest.fixture
def billed(saved):
    """What the bills add up to. Text is saved as a file first."""

    def total(bills=BILLS, tariffs=TARIFFS, **options):
        bills, tariffs = (
            saved(x, name) if isinstance(x, str) else x
            for x, name in ((bills, "bills.csv"), (tariffs, "tariffs.csv"))
        )
        households = BlockRate(bills, tariffs, **options).households
        return households.schedule.bill(households.quantity).sum()

    return total


@pytest.fixture
def workbook(tmp_path):
    def save(text, merged=(), read_me=None):
        book = openpyxl.Workbook()
        page = book.active
        if read_me:
            page.title = "Read me"
            for row in read_me:
                page.append(row)
            page = book.create_sheet("Tariffs")
        for line in text.splitlines():
            page.append([int(x) if x.isdigit() else x or None for x in line.split(",")])
        for cells in merged:
            page.merge_cells(cells)
        book.save(tmp_path / "book.xlsx")
        return tmp_path / "book.xlsx"

    return save


@pytest.mark.parametrize("error", ["#N/A", "?", "#REF!", "#DIV/0!", "unknown"])
def test_an_error_is_not_a_charge_of_zero(billed, saved, error):
    text = TARIFFS.replace(",20\n", f",{error}\n")
    with pytest.raises(dz.DataError, match=r"column 'fixed', lines 4, 5: .* is not known"):
        billed(tariffs=text)
    with pytest.raises(dz.DataError, match="column 'fixed', rows 2, 3"):
        billed(tariffs=dz.read(saved(text)))
    assert billed(tariffs=TARIFFS.replace(",,", f",{error},")) == 202


def test_a_formula_with_no_saved_value_is_refused(billed, workbook):
    with pytest.raises(dz.DataError, match="lines 4, 5: this is a formula with no saved value"):
        billed(tariffs=workbook(TARIFFS.replace(",20\n", ",=D2+5\n")))


def test_a_merged_cell_counts_in_each_of_its_rows(billed, workbook):
    assert billed(tariffs=workbook(TARIFFS, ["A2:A3", "A4:A5", "D2:D5"])) == 192
    with pytest.raises(dz.DataError, match="merged with the number on its left"):
        billed(tariffs=workbook(TARIFFS, ["C4:D4"]))


@pytest.mark.parametrize(
    "read_me",
    [[["Prices are in euros"], ["Ask us"]], [["Version", 2], ["By", "us"], ["For", "you"]]],
)
def test_a_read_me_is_passed_over(billed, workbook, read_me):
    assert billed(tariffs=workbook(TARIFFS, read_me=read_me)) == 202


@pytest.mark.parametrize("last", ["inf", "Infinity", "and above", "& over", "no limit", "∞"])
def test_the_last_block_may_say_that_it_has_no_end(billed, last):
    assert billed(tariffs=TARIFFS.replace(",,", f",{last},")) == 202


def test_an_accountants_dash_is_zero(billed):
    assert billed(tariffs=TARIFFS.replace(",20\n", ",$ -\n").replace(",15\n", ",$15.00\n")) == 162


@pytest.mark.parametrize("name", ["-north", "=north", "+1 north", "@north"])
def test_our_own_files_read_back(billed, saved, tmp_path, name):
    write_csv(pd.read_csv(saved(TARIFFS.replace("north", name))), tmp_path / "ours.csv")
    assert billed(BILLS.replace("north", name), tmp_path / "ours.csv") == 202


@pytest.mark.parametrize(
    ("where", "total"),
    [
        ("read_date >= '15/07/2024'", 141),
        ("read_date >= '01/07/2024'", 141),
        ("'1 July 2024' <= read_date", 141),
        ("read_date >= '2024-7-1'", 141),
        ("read_date <= 'Jul 2024'", 102),
        ("read_date in ['14/06/2024', '2024-08']", 123),
        ("read_date == 2024", 202),
        ("quantity != '4'", 179),
    ],
)
def test_a_constant_is_read_as_its_column_was(billed, saved, where, total):
    assert billed(where=where) == total
    assert billed(pd.read_csv(saved(BILLS)), where=where) == total
    arrays = {}
    layout = frames.pack(dz.read(saved(BILLS)), "bills", arrays)
    assert billed(frames.unpack(layout, "bills", arrays), where=where) == total


@pytest.mark.parametrize(
    "where", ["read_date > '07/15/2024'", "read_date > 'summer'", "read_date > 7", "quantity > 'a'"]
)
def test_a_constant_of_another_kind_is_refused(billed, where):
    with pytest.raises(dz.DataError, match="`where` compares"):
        billed(where=where)


def test_a_fit_under_the_earlier_rules_keeps_its_rows_and_says_so(saved):
    notes = []
    old = Table.open(SecondRulesFrame(dz.read(saved(BILLS))), "households")
    assert len(filtered(old, "read_date >= '15/07/2024'", notes)) == 4
    assert "compares dates or numbers as text" in notes[0]


def test_labels_that_only_look_like_dates_stay_text():
    table = Table.open(pd.DataFrame({"year": ["2010-11", "2011-12", "2012-13"]}), "households")
    assert list(filtered(table, "year >= '2011-12'", []).places) == [1, 2]
    assert list(filtered(table, "year == '2012-13'", []).places) == [2]


def test_long_ids_are_compared_digit_for_digit():
    ids = ["12345678901234567890", "12345678901234567891"]
    table = Table.open(pd.DataFrame({"id": ids}), "households")
    assert list(filtered(table, f"id == {ids[1]}", []).places) == [1]


def test_a_last_zero_tells_ids_apart(saved):
    rows = [f"2020.{month},{firm},2,0.1" for month in (1, 10, 2) for firm in "ab"]
    path = saved("\n".join(["market_ids,firm_ids,prices,shares", *rows]))
    assert list(Market(path).products.markets) == ["2020.1", "2020.10", "2020.2"]
    assert list(Market(path, where="market_ids == 2020.10").products.markets) == ["2020.10"]
    assert Market(path, characteristics="C(market_ids)").products.characteristics.shape == (6, 3)
    assert dz.read(saved("price\n2.5\n2.50\n3\n"))["price"].sum() == 8


def test_months_with_a_last_zero_are_in_order(saved):
    rows = [f"1,{period},{use}" for use, period in enumerate(["2020.9", "2020.10", "2020.11"], 1)]
    path = saved("\n".join(["household,period,quantity", *rows]))
    panel = inputs_class("block-rate-panel")(path, saved(FLAT, "t.csv"), serial="ar1")
    assert panel.data.periods.tolist() == [[0, 1, 2]]


@pytest.mark.parametrize(
    ("march", "april"),
    [
        ("14mar2024", "02apr2024"),
        ("14MAR2024:10:30:00", "02APR2024:00:00:00"),
        ("45365", "45384.5"),
        ("Mar 2024", "April 2024"),
        ("2024-03", "2024-04"),
    ],
)
def test_dates_as_other_programs_write_them(billed, march, april):
    bills = f"quantity,read,days\n10,{march},1\n100,{april},1\n"
    assert billed(bills, SEASONS, date="read") == 210
    assert billed(bills + f"1,{march},1\n", SEASONS, date="read", where="read < '2024-04'") == 11


def test_a_month_ends_on_its_last_day(billed, saved):
    bills = "quantity,read,days\n10,Mar 2024,31\n100,Apr 2024,30\n"
    for table in (bills, dz.read(saved(bills)), pd.read_csv(saved(bills))):
        assert billed(table, SEASONS, date="read", days="days") == pytest.approx(210)


@pytest.mark.parametrize("date", ["9999-12-31", "0001-01-01", "23449"])
def test_a_date_that_stands_for_none_is_refused(billed, date):
    with pytest.raises(dz.DataError, match=r"line 3 .*not a day's date"):
        billed(f"quantity,read\n4,2024-06-14\n12,{date}\n", SEASONS, date="read")


def test_a_total_under_another_label_is_skipped(billed):
    bills = "account,quantity\na1,4\na2,12\na3,9\na4,25\na5,17\nTotal 2024,67\n"
    assert billed(bills, "upper,price,fixed\n10,2,15\n,3,15\n") == 233


def test_na_among_codes_is_a_name(saved):
    text = "market_ids,firm_ids,prices,shares\nNA,a,2,0.1\nNA,b,3,0.2\nEU,a,2,0.2\nEU,b,4,0.1\n"
    market = Market(saved(text))
    assert list(market.products.markets) == ["NA", "EU"]
    assert "read NA as a name" in " ".join(market.warnings)
    assert list(Market(saved(text), where="market_ids != 'NA'").products.markets) == ["EU"]
    with pytest.raises(dz.DataError, match="the value is missing"):
        Market(saved(text.replace("EU", "Lugo")))


def test_statas_blanks_and_labels_leave_numbers_as_numbers(saved, tmp_path):
    tariffs = saved(FLAT, "t.csv")
    with pytest.raises(dz.DataError, match="column 'members', line 4: the value is missing"):
        BlockRate(saved("quantity,members\n4,1\n5,2\n6,.a\n"), tariffs, covariates="members")
    coded = pd.DataFrame({"quantity": np.arange(1.0, 7), "members": [1, 2, 3, 4, 6, 99]})
    labels = {"members": {6: "6 or more", 99: "Refused"}}
    coded.to_stata(tmp_path / "bills.dta", write_index=False, value_labels=labels)
    options = {"covariates": "members", "where": "members.notna()"}
    read = BlockRate(tmp_path / "bills.dta", tariffs, **options)
    assert read.data.covariates[1].tolist() == [1, 2, 3, 4, 6]
    assert "99 ('Refused') as missing" in read.warnings[0]
    by_pandas = BlockRate(pd.read_stata(tmp_path / "bills.dta"), tariffs, **options)
    assert "takes it as 6 categories" in " ".join(by_pandas.warnings)


@pytest.mark.parametrize(
    "formula",
    [
        "*".join(f"x{k}" for k in range(20)),
        f"({'+'.join(f'x{k}' for k in range(20))})**9",
        "(x0 + x1)**999",
        "bs(x0, df=5000)",
        "bs(x0, df=5000/1)",
        "bs(x0, df=150):bs(x1, df=150)",
        "poly(x0, 500)",
        "I(town * 999999999)",
    ],
)
def test_a_huge_formula_is_refused_before_it_is_worked_out(formula):
    table = pd.DataFrame(np.random.default_rng(0).random((50, 20))).add_prefix("x")
    tariffs = pd.DataFrame({"upper": [None], "price": [1]})
    with pytest.raises(dz.DataError, match=r"the limit is|text cannot be used"):
        BlockRate(table.assign(quantity=table["x0"], town="a"), tariffs, covariates=formula)


def test_huge_options_are_refused():
    model = dz.simulate("two-block", households=20).model
    for options in ({"chains": 10**6, "draws": 20}, {"seed": 2**64}, {"warmup": 10**12}):
        with pytest.raises(dz.DataError, match=r"the limit is|below 2\*\*63"):
            dz.fit(model, **options)
    made = dz.simulate("many-markets", markets=3)
    with pytest.raises(dz.DataError, match="`consumers`: the limit is"):
        dz.Market(**made.tables, **made.options | {"consumers": 10**9})
    with pytest.raises(dz.DataError, match="the limit is"):
        dz.simulate("tokyo", households=10**12)


def test_a_cap_on_the_process_counts_as_its_memory(monkeypatch):
    resource = pytest.importorskip("resource")
    monkeypatch.setattr(resource, "getrlimit", lambda _: (10**6, -1))
    assert limits.memory() == 10**6


@pytest.mark.parametrize(
    "family", [dz.BlockRate, dz.BlockRatePanel, dz.Translog, dz.KuhnTucker, dz.Market]
)
def test_an_unknown_keyword_is_answered_with_the_nearest(family):
    with pytest.raises(
        dz.DataError, match=f"{family.__name__} has no keyword `wher`. Did you mean 'where'"
    ):
        family(pd.DataFrame(), wher="x > 0")
    with pytest.raises(TypeError):
        family()


def test_on_the_command_line_a_remedy_names_the_flag(saved):
    words = ["--tariffs", saved(TARIFFS, "tariffs.csv")]
    refused = run(
        "check", "block-rate", saved(BILLS.replace("\n4,", "\n0,").replace("\n9,", "\n-9,")), *words
    )
    for flag in ("--heterogeneity mixture", "set --rounding", '--where "quantity >= 0"'):
        assert flag in refused.stderr
    unknown = run("check", "block-rate", saved(BILLS), *words, "--quantity", "`days`")
    assert "no column '`days`'. Add it, or name another with --quantity." in unknown.stderr

"""A test year, targets for classes, floors, and a board's tables, against simulated households."""

import io
import zipfile

import jax
import numpy as np
import openpyxl
import pandas as pd
import pytest
import shapes
from checks import Z, edited, run

import demandzoo as dz
from benchmarks.histories import history
from demandzoo.models.answers.folders import MANIFEST
from demandzoo.models.answers.recognising import looks_like_ours

long = pytest.mark.long
ELASTICITY = -0.4
OLD = np.array([1.6, 2.4]), np.array([15.0]), 25.0
NEW = np.array([2.0, 3.0]), np.array([15.0]), 25.0
SHOP = np.array([2.5, 3.0]), np.array([30.0]), 40.0
ODD = '=1+1<b>$a$"'  # a class whose name must stay text
BILLS = 1200
OPTIONS = {"draws": 100}


def table_of(**tariffs):
    parts = [
        pd.DataFrame({"tariff": name, "upper": [*upper, np.nan], "price": price, "fixed": fixed})
        for name, (price, upper, fixed) in tariffs.items()
    ]
    return pd.concat(parts, ignore_index=True)


def as_tariff(table):
    return table["price"].to_numpy(), table["upper"].to_numpy()[:-1], table["fixed"].iloc[0]


class Town:
    """Households, and a posterior that is centred on their truth."""

    def __init__(self):
        rng = np.random.default_rng(0)
        self.dry = rng.normal(0, 1, BILLS)
        self.taste = rng.normal(3, 0.5, BILLS) + 0.2 * self.dry
        self.noise = rng.lognormal(0, 0.1, BILLS)
        self.later = np.arange(BILLS) >= BILLS // 2
        slopes = rng.normal(ELASTICITY, 0.02, 400)
        self.posterior = {
            "price_elasticity": slopes,
            "effect": np.column_stack([3 - 0.9 * (slopes - ELASTICITY), 0 * slopes + 0.2]),
            "noise_sd": 0 * slopes + 0.1,
            "heterogeneity_sd": 0 * slopes + 0.5,
        }

    def use(self, tariff, shift=0.0):
        price, upper, _ = tariff
        wanted = np.exp(self.taste + shift)[:, None] * price**ELASTICITY
        return np.minimum(wanted, np.append(upper, np.inf)).max(1) * self.noise

    def bill(self, tariff, shift=0.0):
        return shapes.bill(*tariff, self.use(tariff, shift))

    def changes(self, before, after, rows=slice(None), shift=0.0):
        """The true changes in use and in revenue, in per cent."""
        return [
            100 * (of(after, shift)[rows].sum() / of(before, shift)[rows].sum() - 1)
            for of in (self.use, self.bill)
        ]

    def bills(self, first, second):
        use = np.where(self.later, self.use(second), self.use(first))
        return pd.DataFrame({"quantity": use, "dry": self.dry, "account": np.arange(BILLS) % 600})


@pytest.fixture(scope="module")
def town():
    return Town()


@pytest.fixture(scope="module")
def two_years(town):
    """A price rise of a quarter, between the two years."""
    bills = town.bills(OLD, NEW).assign(date=np.where(town.later, "2024-06-30", "2023-06-30"))
    tariffs = table_of(a=OLD, b=NEW).drop(columns="tariff")
    tariffs["valid_from"] = np.repeat(["2023-01-01", "2024-01-01"], 2)
    return dz.BlockRate(bills, tariffs, covariates="dry", date="date")


@pytest.fixture(scope="module")
def two_classes(town):
    bills = town.bills(NEW, SHOP).assign(tariff=np.where(town.later, ODD, "house"))
    bills["zone"] = np.where(town.dry > 0, "hills", "coast")
    return dz.BlockRate(bills, table_of(house=NEW, **{ODD: SHOP}), covariates="dry")


def assert_within(table, truth):
    """The truth is within the posterior's uncertainty of each mean."""
    assert (np.abs(table["mean"] - truth) < Z * table["sd"]).all(), (table, truth)


@pytest.mark.parametrize(
    ("where", "today", "note"),
    [
        (None, NEW, "pick the later ones with `where`"),
        ("date >= '2024-01-01'", NEW, "600 of 1,200 bills"),
        pytest.param("date < '2024-01-01'", OLD, "2024-01-01 is left out", marks=long),
    ],
)
def test_targets_are_measured_from_the_tariff_that_is_shown_as_todays(
    town, two_years, where, today, note, x64
):
    """The two years were billed under different versions, so their mix is neither tariff."""
    plan = two_years.economics.design(town.posterior, use=-0.08, where=where, **OPTIONS)
    assert plan.met
    assert list(plan.comparison["today"]) == [today[2], today[0][0], today[1][0], today[0][1]]
    rows = slice(None) if where is None else town.later == (today is NEW)
    assert_within(plan.targets, town.changes(today, as_tariff(plan.tariffs), rows))
    np.testing.assert_allclose(plan.targets["mean"], [-8, 0], atol=0.15)
    before = plan.total.loc["use_before"]
    assert before["mean"] == pytest.approx(town.use(today)[rows].sum(), abs=Z * before["sd"] + 1e-6)
    assert note in " ".join(plan.warnings)


def test_a_counterfactual_warns_of_a_mix_of_versions_unless_one_is_picked(town, two_years, x64):
    ask = two_years.economics.counterfactual
    same = table_of(same=NEW).drop(columns="tariff")
    assert "use `where`" in ask(town.posterior, same, **OPTIONS).warnings[0]
    picked = ask(town.posterior, same, where="date >= '2024-01-01'", **OPTIONS)
    assert "several versions" not in " ".join(picked.warnings)
    np.testing.assert_allclose(picked.total.loc[["use_change", "revenue_change"]], 0, atol=1e-8)
    assert picked.bill_impacts.loc[("percent_at_new_use", "stays the same"), "mean"] == 100
    bills = picked.by_household.loc["use_before"]
    assert list(bills.index) == list(range(600, 1200))
    assert list(bills.columns) == ["mean", "sd", "q2.5", "q97.5", "account", "date"]
    assert list(bills["account"]) == list(range(600))


@pytest.mark.parametrize(
    ("ids", "column", "is_superseded"),
    [
        (("old", "new"), "year", True),
        (("rates 2023", "rates 2024"), "other", True),
        (("north", "south"), "other", False),
    ],
)
def test_successive_tariffs_are_noticed(town, ids, column, is_superseded, x64):
    bills = town.bills(OLD, NEW).assign(tariff=np.array(ids)[1 * town.later])
    bills[column] = 2023 + town.later
    bills["period"] = np.arange(BILLS) % 6
    tariffs = table_of(**dict(zip(ids, (OLD, NEW), strict=True)))
    economics = dz.BlockRate(bills, tariffs, covariates="dry").economics
    warnings = economics.counterfactual(town.posterior, tariffs, **OPTIONS).warnings
    assert any(f"'{ids[0]}' end" in x and "`where`" in x for x in warnings) == is_superseded


@long
def test_a_design_on_successive_tariffs_leads_with_its_doubt(town, x64):
    bills = town.bills(OLD, NEW).assign(tariff=np.where(town.later, "new", "old"))
    bills["year"] = 2023 + town.later
    economics = dz.BlockRate(bills, table_of(old=OLD, new=NEW), covariates="dry").economics
    text = repr(economics.design(town.posterior, use=-0.08, **OPTIONS))
    assert text.startswith("Warning: Some of these tariffs seem to have been replaced")
    plan = economics.design(town.posterior, use=-0.08, where="year == 2024", **OPTIONS)
    assert repr(plan).startswith("Use changes by")
    assert_within(plan.targets, town.changes(NEW, as_tariff(plan.tariffs), town.later))


def test_blocks_impacts_and_groups_are_the_sums_of_the_bills(town, two_classes, x64):
    """A change of fixed charge and no other leaves use as it is, so all can be added by hand."""
    raised = table_of(house=(*NEW[:2], 29.0), **{ODD: (*SHOP[:2], 39.0)})
    result = two_classes.economics.counterfactual(
        town.posterior, raised, by="tariff,zone", ids="zone", **OPTIONS
    )
    bills = two_classes.tables["households"]
    use = bills["quantity"]
    first = np.minimum(use, np.where(town.later, 30, 15))
    blocks = result.by_block["mean"]
    np.testing.assert_allclose(blocks["use_after"], [0, first.sum(), (use - first).sum()])
    charges = [600 * 68, first @ np.where(town.later, 2.5, 2), 3 * (use - first).sum()]
    np.testing.assert_allclose(blocks["revenue_after"], charges)
    assert blocks["revenue_before", "fixed charge"] == pytest.approx(600 * 65)
    by_tariff = result.by_tariff_and_block["mean"]
    assert by_tariff["use_before", ODD, "block 1"] == pytest.approx(first[town.later].sum())

    rise = 4 / town.bill(NEW)[~town.later]
    counts = [600, 0, *np.histogram(rise, [0, 0.05, 0.1, np.inf])[0]]
    assert min(counts[2:]) > 20
    shares = result.bill_impacts.loc["percent_at_same_use", "mean"]
    np.testing.assert_allclose(shares, 100 * np.array(counts) / BILLS)

    expected = bills.groupby(["tariff", "zone"])["quantity"].sum()
    pd.testing.assert_series_equal(
        result.by_group["mean"]["use_before"], expected, check_names=False
    )
    assert result.by_group.index.names == ["outcome", "tariff", "zone"]
    assert list(result.by_household.loc["bill_after", "zone"]) == list(bills["zone"])


def test_elasticities_take_several_columns(town, two_classes, x64):
    ask = two_classes.economics.elasticities
    table = ask(town.posterior, by=["zone", "tariff"], draws=5)
    assert table.index.names == ["elasticity", "zone", "tariff"]
    assert len(table.loc["all_prices"]) == 4


@pytest.fixture(scope="module")
def plan(town, two_classes):
    with jax.enable_x64(True):
        return two_classes.economics.design(
            town.posterior,
            use=-0.08,
            revenue={"house": 0.06, ODD: -0.01},
            min_fixed="house=21.004",
            currency="$",
            **OPTIONS,
        )


def test_each_class_meets_its_own_target_above_its_floor(town, plan):
    assert plan.met
    designed = {name: as_tariff(blocks) for name, blocks in plan.tariffs.groupby("tariff")}
    truth = [
        town.changes(SHOP, designed[ODD], town.later)[1],
        town.changes(NEW, designed["house"], ~town.later)[1],
    ]
    table = plan.class_targets.loc[[ODD, "house"]]
    assert_within(table, truth)
    np.testing.assert_allclose(table["mean"], [-1, 6], atol=0.15)
    today = [town.bill(SHOP)[town.later].sum(), town.bill(NEW)[~town.later].sum()]
    assert plan.targets.loc["revenue", "target"] == pytest.approx(
        np.average([-1, 6], weights=today)
    )
    assert designed["house"][2] >= 21.004


def test_the_page_leads_with_the_tariffs_and_writes_money_as_money(plan):
    page = plan.report()
    order = ["average price", "<img", "What happens to bills", "Typical bills", "Revenue by class"]
    assert [page.index(words) for words in order] == sorted(map(page.index, order))
    chance = plan.targets.loc["revenue", "chance_of_missing"]
    assert f"<td>{chance:.0%}</td>" in page
    assert f"<td>${plan.total.loc['revenue_before', 'mean']:,.0f}</td>" in page
    assert "<td>$25.00</td>" in page
    assert "<b>" not in page
    assert "The figures are for 1,200 bills." in page


def test_the_workbook_has_numbers_and_text_and_replaces_no_users_file(plan, tmp_path):
    plan.save(tmp_path)
    path = tmp_path / "design.xlsx"
    book = openpyxl.load_workbook(io.BytesIO(path.read_bytes()))
    rows = {row[0].value: row for row in book["Revenue by class"].iter_rows()}
    assert rows[ODD][0].data_type == "s"
    assert rows["house"][2].value == pytest.approx(0.06)
    assert "%" in rows["house"][2].number_format
    with zipfile.ZipFile(path) as archive:
        assert not any(b"<f>" in archive.read(name) for name in archive.namelist())

    (tmp_path / MANIFEST).unlink()
    assert [file.name for file in tmp_path.iterdir() if not looks_like_ours(file)] == []
    plan.save(tmp_path)
    book["Summary"]["B1"] = "my note"
    book.save(path)
    mine = path.read_bytes()
    for _ in ("with a manifest", "without"):
        with pytest.raises(dz.DataError, match=r"design\.xlsx is in the way"):
            plan.save(tmp_path)
        (tmp_path / MANIFEST).unlink(missing_ok=True)
    assert path.read_bytes() == mine


def test_the_fixed_charges_keep_their_share_of_revenue(town, two_classes, plan, x64):
    def share(result):
        designed = {name: as_tariff(blocks) for name, blocks in result.tariffs.groupby("tariff")}
        bills = np.where(town.later, town.bill(designed[ODD]), town.bill(designed["house"]))
        return 600 * (designed[ODD][2] + designed["house"][2]) / bills.sum()

    ask = two_classes.economics.design
    assert share(plan) < 0.42
    floored = ask(town.posterior, revenue=0.1, use=-0.03, min_fixed_share=0.46, **OPTIONS)
    assert floored.met
    error = 0.46 * floored.targets.loc["revenue", "sd"] / 100
    assert share(floored) == pytest.approx(0.46, abs=Z * error)
    too_much = ask(town.posterior, use=-0.1, min_fixed_share=0.6, **OPTIONS)
    assert not too_much.met
    assert "`min_fixed_share`" in too_much.warnings[0]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"revenue": "flat=0.1"}, "names 'flat', which is unknown.*`revenue_by`"),
        ({"revenue": "house=5"}, "such as -0.08"),
        ({"revenue": "a tenth"}, "such as -0.08"),
        ({"revenue_by": "kind"}, "no column 'kind'"),
        ({"revenue_by": "account"}, "coarser column"),
        ({"min_fixed": -1}, "zero or more"),
        ({"min_fixed": 30, "vary": "prices"}, 'Add "fixed" to `vary`'),
        ({"min_fixed_share": 30}, "0.3 for 30%"),
        ({"where": "dry > 9"}, "no row matches"),
        ({"by": "zone,street"}, "no column 'street'"),
        ({"ids": "meter"}, "no column 'meter'"),
        ({"households": pd.DataFrame({"tariff": ["house"]})}, "dry"),
    ],
)
def test_what_cannot_be_read_is_refused(town, two_classes, options, words, x64):
    with pytest.raises(dz.DataError, match=words):
        two_classes.economics.design(town.posterior, **options)


@long
@pytest.mark.parametrize("has_readings", [True, False])
def test_a_design_for_a_dry_year_meets_its_targets_in_that_year(town, two_years, has_readings, x64):
    year = pd.DataFrame({"dry": town.dry + 2, "date": "2025-06-30"})
    use = town.use(NEW, 0.4)
    if has_readings:
        year["quantity"] = use
    plan = two_years.economics.design(
        town.posterior, use=-0.08, households=year, max_rise=0.25, **OPTIONS
    )
    assert plan.met
    assert_within(plan.targets, town.changes(NEW, as_tariff(plan.tariffs), shift=0.4))
    before = plan.total.loc["use_before"]
    assert before["mean"] == pytest.approx(use.sum(), abs=Z * before["sd"] + 1e-6)


def test_readings_that_were_copied_to_a_dry_year_are_pointed_out(town, two_classes, x64):
    bills = two_classes.tables["households"].eval("dry = dry + 2")
    result = two_classes.economics.counterfactual(
        town.posterior, uniform_price=3, households=bills, **OPTIONS
    )
    assert "Warning: The readings are those of the fitted bills" in repr(result)


@long
def test_a_sample_of_a_large_table_leads_to_the_targets_of_the_whole(town, x64):
    """The search tries its tariffs on a third of these bills. The small class is a hundredth."""
    rng = np.random.default_rng(1)
    is_shop = rng.random(60_000) < 0.01
    bills = pd.DataFrame({"quantity": rng.lognormal(2.6, 0.9, 60_000), "dry": 0.1 * is_shop})
    bills["tariff"] = np.where(is_shop, "shop", "house")
    model = dz.BlockRate(bills, table_of(house=NEW, shop=SHOP), covariates="dry")
    plan = model.economics.design(town.posterior, use=-0.08, revenue="shop=0.1")
    assert plan.met
    assert plan.targets.loc["use", "mean"] == pytest.approx(-8, abs=0.1)
    np.testing.assert_allclose(plan.class_targets["mean"], [0, 10], atol=0.1)


@long
def test_an_edited_program_answers_for_a_test_year(town, two_years, x64):
    program = edited(dz.BlockRate, "effect @ data.covariates", "effect @ data.covariates + 1e-9")
    model = dz.BlockRate(*two_years.tables.values(), covariates="dry", date="date", program=program)
    for where in ("date >= '2024-01-01'", None):
        found, shipped = (
            each.economics.design(town.posterior, use=-0.08, where=where, **OPTIONS)
            for each in (model, two_years)
        )
        np.testing.assert_allclose(found.targets["mean"], shipped.targets["mean"], atol=0.05)


@pytest.fixture(scope="module")
def panel():
    made = history(250, seed=0)
    model = dz.BlockRatePanel(made.bills, made.tariffs, covariates="members + season", rounding=1)
    return made, dz.fit(model, checks=False)


@long
def test_a_panels_test_year_from_the_command_line(panel, tmp_path):
    made, fit = panel
    fit.save(tmp_path)
    words = ["--where", "period >= 7", "--by", "town,season", "--min-fixed", 4, "--draws", 200]
    done = run("design", tmp_path, "--use", -0.05, "--revenue", 0.05, *words)
    assert done.exit_code == 0, done.output
    assert "seem to have been replaced" not in done.output
    saved = tmp_path / "design"
    rows = made.bills["period"] >= 7
    before, after = (
        made.under(tariffs)[rows].sum()
        for tariffs in (made.tariffs, pd.read_csv(saved / "tariffs.csv"))
    )
    assert_within(pd.read_csv(saved / "targets.csv"), 100 * (after / before - 1).to_numpy())
    bills = pd.read_csv(saved / "by_household.csv").query("outcome == 'use_before'")
    np.testing.assert_array_equal(
        bills[["household", "period", "mean"]],
        made.bills[rows][["household", "period", "quantity"]],
    )
    assert fit.counterfactual(made.tariffs, draws=10).warnings[0].startswith("These bills mix")


@long
def test_known_accounts_keep_their_effects_and_new_ones_learn_theirs(panel):
    made, fit = panel
    year = made.bills.query("period >= 7")
    usual = np.log(year["quantity"].clip(1)).groupby(year["household"]).transform("mean")

    def asked(bills):
        result = fit.counterfactual(uniform_price=3, households=bills, draws=200)
        return result.by_household["mean"]

    unread = year.drop(columns="quantity")
    strangers = unread.eval("household = household + 1000")
    known, new = (
        np.corrcoef(np.log(asked(x)["use_before"]), usual)[0, 1] for x in (unread, strangers)
    )
    assert new < 0.7 < 0.85 < known

    # With the same readings, an account responds alike whether or not the fit has seen it.
    whole = made.bills
    fitted, renamed = (
        asked(x)["use_change"] for x in (whole, whole.eval("household = household + 1000"))
    )
    sd = fit.counterfactual(uniform_price=3, draws=200).by_household.loc["use_change", "sd"]
    errors = ((fitted - renamed) / sd)[sd > 1e-6] / (2 / 200) ** 0.5
    assert errors.std() < 2  # it is one for independent draws, and these are a chain's

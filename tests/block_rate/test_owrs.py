import re

import numpy as np
import pandas as pd
import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st

import demandzoo as dz

RATES = """\
rate_structure:
  RESIDENTIAL_SINGLE:
    service_charge:
      depends_on: [meter, senior]
      values: {'1"|no': 20, '1"|yes': 10}
    commodity_charge: Tiered
    tier_starts_commodity: [0, 11, 31]
    tier_prices_commodity: [1, 2, 2]
    drought_charge: Tiered
    tier_starts_drought: [0, 21]
    tier_prices_drought: [0, 0.5]
    bill: (service_charge + commodity_charge + drought_charge + pumping * usage_ccf) * 1.1
"""
HOMES = pd.DataFrame(
    {"quantity": [5.0, 40], "meter": '1"', "senior": ["no", "Yes"], "pumping": 0.25}
)


def bills(households, path):
    model = dz.BlockRate(households, path)
    return model.inputs.households.schedule.bill(model.data.quantity)


def test_surcharges_and_a_second_tiered_charge(tmp_path):
    (tmp_path / "city.owrs").write_text(RATES)
    expected = 1.1 * np.array([20 + 5 + 1.25, 10 + (10 + 2 * 30) + 0.5 * 20 + 10])
    np.testing.assert_allclose(bills(HOMES, tmp_path / "city.owrs"), expected)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("pumping * usage_ccf", "usage_ccf * usage_ccf", "line 12: this is not linear"),
        ("pumping * usage_ccf", "__import__('os').getpid()", "line 12: .* cannot be worked out"),
        ("pumping * usage_ccf", "9 ** 9 ** 9", "cannot be worked out"),
        ("pumping * usage_ccf", "min(usage_ccf)", "cannot be worked out"),
        ("pumping * usage_ccf", "min(1, 2, key=abs)", "cannot be worked out"),
        ("pumping * usage_ccf", "min(*usage_ccf, 2)", "cannot be worked out"),
        ("pumping * usage_ccf", "min(1e999, 2)", "cannot be worked out"),
        ("pumping * usage_ccf", "pow(usage_ccf, 2)", "cannot be worked out"),
        ("pumping * usage_ccf", "min(usage_ccf, 3) * usage_ccf", "not linear"),
        ("(service_charge +", "min(99, 2 * usage_ccf) + 0 * (", "use is free after 49.5"),
        ("pumping * usage_ccf", "bill", "defined in terms of itself"),
        ("pumping", "lift", "line 12: this needs 'lift'"),
        ("[1, 2, 2]", "[1, 2, -0.75]", "line 12: use is free after 30"),
        ("[meter, senior]", "usage_ccf", "all-units pricing"),
        ("[1, 2, 2]", "[1, 2]", "3 starts and 2 prices"),
        ("|yes", "|maybe", "line 5: .* not listed"),
        ("|yes", "|no", "line 5: .* appears twice"),
        ("drought_charge: Tiered", "drought_charge: !!python/object/apply:os.getpid []", "line 9"),
        ("[0, 21]", "[" * 40 + "]" * 40, "nesting"),
        ("[0, 21]", "[&a 1" + ", *a" * 2000 + "]", "aliases"),
        ("[0, 21]", "[0, 21", "line 11: this is not valid YAML"),
    ],
)
def test_a_file_that_cannot_be_used_is_refused_with_its_line(tmp_path, old, new, message):
    (tmp_path / "city.owrs").write_text(RATES.replace(old, new))
    with pytest.raises(dz.DataError, match=message):
        dz.BlockRate(HOMES, tmp_path / "city.owrs")


@settings(max_examples=200, derandomize=True, deadline=None, database=None)
@given(
    st.integers(0, len(RATES)), st.integers(0, 12), st.text("[]{}:,-*&!%|/ \n\t'\"01a.", max_size=4)
)
def test_any_rate_file_gives_bills_or_a_data_error(tmp_path_factory, place, length, text):
    path = tmp_path_factory.getbasetemp() / "any.owrs"
    path.write_text(RATES[:place] + text + RATES[place + length :])
    try:
        assert np.isfinite(bills(HOMES, path)).all()
    except dz.DataError:
        return


def worked(rates, home):
    """The bill by Python's own arithmetic, tier by tier. `home` gains each first listed choice."""

    def pick(entry):
        if not isinstance(entry, dict):
            return entry
        if isinstance(entry["values"], list):  # by ranges, and this home is in the second
            (starts,) = (x for name, x in entry.items() if name not in ("depends_on", "values"))
            home[entry["depends_on"][0]] = float(starts[1])
            return entry["values"][1]
        key = next(iter(entry["values"]))
        names = np.atleast_1d(entry["depends_on"])
        for name, part in zip(names, key.split("|", len(names) - 1), strict=True):
            home.setdefault(str(name), part)
        return entry["values"]["|".join(home[name] for name in np.atleast_1d(entry["depends_on"]))]

    def field(name):
        return pick(home.get(name, rates.get(name, rates.get(f"{name}_commodity"))))

    def value(text):
        text = str(np.ravel(text)[0])
        if text.endswith("%"):
            return (
                float(text[:-1])
                / 100
                * sum(round(value(term)) for term in str(field("budget")).split("+"))
            )
        if text in ("Tiered", "Budget"):
            starts = [value(start) for start in field("tier_starts")]
            ends = [0, *(s - 1 if text == "Tiered" else round(s) for s in starts[1:]), np.inf]
            used = np.diff(np.minimum(np.maximum.accumulate(ends), home["usage_ccf"]))
            return used @ np.array(field("tier_prices"), float)
        return eval(re.sub(r"[A-Za-z_]\w*", lambda name: str(value(field(name[0]))), text))

    return value(rates["bill"])


REFUSED = {
    "apple": "not valid YAML|appears twice",
    "los_angeles": "not valid YAML",
    "mountain": "no class RESIDENTIAL_SINGLE",
}


def test_each_public_file_gives_its_bills_or_is_refused(public_data):
    files, matched = sorted((public_data / "owrs").iterdir()), 0
    for path in [*files, public_data / "santa-monica" / "tariff.owrs"]:
        home = {"hhsize": 3, "days_in_period": 30, "et_amount": 4.5, "irr_area": 2000}
        use = [0.5, 7.0, 19.5, 60.0, 300.0, 500.0]
        if reason := next(
            (why for name, why in REFUSED.items() if path.name.startswith(name)), None
        ):
            refused = pd.DataFrame(home | {"quantity": use, "meter_size": '3/4"'})
            with pytest.raises(dz.DataError, match=rf"line \d+: .*({reason})"):
                dz.BlockRate(refused, path)
            continue
        rates = yaml.load(path.read_text(), yaml.BaseLoader)["rate_structure"]["RESIDENTIAL_SINGLE"]
        expected = []
        for home["usage_ccf"] in use:
            expected.append(worked(rates, home))
        np.testing.assert_allclose(
            bills(pd.DataFrame(home | {"quantity": use}), path), expected, err_msg=path.name
        )
        matched += 1
    assert matched == 18


def test_budgets_are_rounded_by_term_and_unbilled_charges_are_named(tmp_path):
    (tmp_path / "city.owrs").write_text(
        "rate_structure:\n  HOME:\n    indoor: 6.4\n    budget: indoor+outdoor\n"
        "    outdoor: {depends_on: [area], area_starts: [1, 100], values: [3.4, 20]}\n"
        "    tier_starts: [0, indoor, 100%]\n    tier_prices: [1, 2, 10]\n"
        "    commodity_charge: Budget\n    drought_surcharge: 4\n    bill: commodity_charge\n"
    )
    homes = pd.DataFrame({"quantity": [12, 12, 12, 5], "area": [0, 99, 100, 0]})
    assert list(bills(homes, tmp_path / "city.owrs")) == [42, 42, 18, 5]
    notes = [x for x in dz.BlockRate(homes, tmp_path / "city.owrs").warnings if "not billed" in x]
    assert notes == [
        "city.owrs: `drought_surcharge` is defined and not billed. If it is paid, add it to `bill`."
    ]


def test_keys_match_other_spellings_and_prefer_the_exact_one(tmp_path):
    (tmp_path / "city.owrs").write_text(
        "rate_structure:\n  HOME:\n    bill: service + usage_ccf\n    service:\n"
        "      depends_on: zone\n      values: {Acme Inc.: 10, B: 20, B.: 30}\n"
    )
    homes = pd.DataFrame(
        {"quantity": [1.0, 2, 3], "zone": ["ＡＣＭＥ Inc", "b", "B."], "cust_class": "Home."}
    )
    assert list(bills(homes, tmp_path / "city.owrs")) == [11, 22, 33]
    assert "'Home.' as 'home'" in " ".join(dz.BlockRate(homes, tmp_path / "city.owrs").warnings)


WINTER = pd.DataFrame({"quantity": [4.0, 12, 9, 25], "winter_use": [5, 8, 9, 10]})


def rate_file(folder, *fields, metadata="{}"):
    lines = [f"metadata: {metadata}", "rate_structure:", "  RESIDENTIAL_SINGLE:"]
    (folder / "city.owrs").write_text("\n".join([*lines, *(f"    {x}" for x in fields)]))
    return folder / "city.owrs"


def test_a_sewer_charge_capped_at_winter_use_is_a_falling_block(tmp_path):
    path = rate_file(
        tmp_path, "sewer_charge: 4*min(usage_ccf, winter_use)", "bill: 10+2*usage_ccf+sewer_charge"
    )
    assert list(bills(WINTER, path)) == [34, 66, 64, 100]  # which add to 264
    schedule = dz.BlockRate(WINTER, path).inputs.households.schedule
    np.testing.assert_array_equal(schedule.upper, [WINTER["winter_use"]])
    np.testing.assert_array_equal(schedule.price[:, 0], [6, 2])


FORMULAS = st.recursive(
    st.sampled_from(["usage_ccf", "0.3*usage_ccf", "(usage_ccf-7)", "0", "2.1", "7", "30"]),
    lambda parts: st.builds(
        str.format,
        st.sampled_from(["min({},{})", "max({},{})", "({}+{})", "({}-{})", "max({},3,{})/3"]),
        parts,
        parts,
    ),
    max_leaves=8,
)


@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(FORMULAS)
def test_min_and_max_bill_as_python_does(tmp_path_factory, formula):
    formula = f"{formula} + 10*usage_ccf"
    use = np.append(np.linspace(0.01, 120, 200), [3, 7, 10, 1000])
    expected = [eval(formula, {"usage_ccf": x}) for x in use]
    path = rate_file(tmp_path_factory.getbasetemp(), f"bill: {formula}")
    np.testing.assert_allclose(bills(pd.DataFrame({"quantity": use}), path), expected, atol=1e-8)


def test_a_minimum_that_ends_at_a_threshold_leaves_no_sliver(tmp_path):
    path = rate_file(tmp_path, "bill: pmax(0.3, 0.1*usage_ccf + pmax(usage_ccf - 3, 0))")
    (tariff,) = dz.BlockRate(WINTER, path).inputs.households.assignment.billed
    assert (list(tariff.price), list(tariff.upper), tariff.fixed) == ([0, 1.1], [3], 0.3)


COLUMN_WINS = ("winter_use: 7", "service_charge: 3*winter_use", "bill: service_charge+2*usage_ccf")


def test_a_column_beats_a_field_except_where_it_is_blank(tmp_path):
    path = rate_file(tmp_path, *COLUMN_WINS)
    assert bills(WINTER, path).sum() == 196
    assert "column 'winter_use' replaces" in " ".join(dz.BlockRate(WINTER, path).warnings)
    assert bills(WINTER[["quantity"]], path).sum() == 184
    assert list(bills(WINTER.assign(winter_use=[5, None, 9, 10]), path)) == [23, 45, 45, 80]
    with pytest.raises(dz.DataError, match="needs a number, and 'winter_use' is 'high'"):
        bills(WINTER.assign(winter_use="high"), path)


def test_a_column_of_budgets_needs_none_of_their_inputs(tmp_path):
    tiers = ("tier_starts: [0, 100%]", "tier_prices: [1, 3]", "commodity_charge: Budget")
    path = rate_file(tmp_path, "each: 2", "budget: each*hhsize", *tiers, "bill: commodity_charge")
    homes = WINTER.rename(columns={"winter_use": "Budget"})
    assert list(bills(homes, path)) == [4, 20, 9, 55]
    assert "not billed" not in " ".join(dz.BlockRate(homes, path).warnings)


@pytest.mark.parametrize("column", ["bill", "commodity_charge", "tier_prices_commodity"])
def test_a_column_of_what_was_paid_does_not_replace_the_prices(tmp_path, column):
    path = tmp_path / "city.owrs"
    path.write_text(RATES)
    homes = HOMES.assign(**{column: 50})
    np.testing.assert_array_equal(bills(homes, path), bills(HOMES, path))
    assert f"column '{column}' is not used" in " ".join(dz.BlockRate(homes, path).warnings)


@pytest.mark.parametrize(
    ("frequency", "periods", "options", "found"),
    [
        ("Monthly", [1, 2], {"days": "days"}, "usually last 61 days"),
        ("Bi-Monthly", [1, 2], {"days": "days"}, None),
        ("monthly", ["2024-01-31", "2024-03-31"], {}, "usually 60 days apart"),
        ("monthly", ["2024-01-31", "2024-02-29"], {}, None),
        ("bimonthly", [202412, 202501], {}, "usually 30 days apart"),
        ("Quarterly", ["a", "b"], {"date": "read"}, "usually 31 days apart"),
        ("Annually", [1, 2], {}, None),
    ],
)
def test_a_bill_frequency_that_the_bills_belie_is_noted(
    tmp_path, frequency, periods, options, found
):
    path = rate_file(tmp_path, "bill: 9+usage_ccf", metadata=f"{{bill_frequency: {frequency}}}")
    panel = WINTER.assign(household=[1, 2, 2, 1], period=np.repeat(periods, 2), days=61)
    panel["read"] = np.repeat(["2024-01-01", "2024-02-01"], 2)
    notes = [x for x in dz.BlockRatePanel(panel, path, **options).warnings if "frequency" in x]
    assert [found in note for note in notes] == ([True] if found else [])

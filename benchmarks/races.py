"""What runs beside what. The first entry of a race is ours; the others are its peers."""

import dataclasses
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

import demandzoo as dz
from benchmarks import mergers, minivans, peers, releases, reuse, surveys, utilities
from benchmarks.bills import bills
from benchmarks.histories import history
from benchmarks.measure import Row, Runner, Settings, design, gradients, ours, plain_nuts
from benchmarks.peers import cars, point_estimate
from benchmarks.stan_peer import BLOCK_RATE, KUHN_TUCKER, stan
from demandzoo.cli.programs import printed_source, program_in
from demandzoo.models.block_rate.panel.inference import sampling as panel_sampling
from demandzoo.models.translog.inference import coordinates
from demandzoo.registry import inputs_class


def _translog_start(model: Any) -> dict:
    return coordinates.start(model.data, np.random.default_rng(0))


def _mode(model: Any) -> dict:
    density, start = model.log_density()
    return dataclasses.replace(density.target, hidden=()).constrain(density.position(start))


def _with_stan(name: str) -> dict[str, Runner]:
    paper = design(name, "paper")
    return {"auto": ours(paper), "stan": stan(BLOCK_RATE, paper, 1000)}


def _bills(kind: str, count: int = 6000, **options: str) -> Callable[[], dz.Model]:
    return lambda: dz.BlockRate(*bills(kind, count, 0), covariates="members", **options)


def _with_an_edit(name: str, old: str, new: str, **sizes: int) -> dict[str, Runner]:
    """Default fits, with checks, of the shipped program and of a copy with one prior changed."""

    def edited() -> dz.Model:
        made = dz.simulate(name, seed=0, **sizes)
        source = printed_source(made.family.default_program)
        assert old in source
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "edited.py")
            path.write_text(source.replace(old, new), encoding="utf-8")
            return made.family(**made.tables, **made.options, program=program_in(str(path)))

    return {"auto": ours(design(name, **sizes), checks=True), "edited": ours(edited, checks=True)}


def _against(model: Callable[[], dz.Model], sampler: str) -> dict[str, Runner]:
    """The sampler that "auto" chooses, beside the next best."""
    return {"auto": ours(model), sampler: ours(model, sampler=sampler)}


def _in_tokyos(model: Callable[[], dz.Model]) -> dict[str, Runner]:
    """A default fit with checks, whose `cold_ratio` is its cost in such fits of `tokyo`."""
    return {"tokyo": ours(design("tokyo"), checks=True), "auto": ours(model, checks=True)}


def _integrating(way: str, model: Callable[[], dz.Model]) -> Runner:
    """A panel's fit, with its effects integrated on the lattice or the table, whatever the cost."""

    def run(settings: Settings) -> Row:
        with mock.patch.object(panel_sampling, "lattice_is_slower", return_value=way == "table"):
            return ours(model)(settings)

    return run


def _fit_and_design(settings: Settings) -> Row:
    model = _bills("normal", 100_000)()
    began = time.perf_counter()
    fit = dz.fit(model, **settings._asdict(), progress=False)
    fitted = time.perf_counter()
    met = fit.design(use=-0.05).met
    return {
        "converged": fit.converged and met,
        "fit": fitted - began,
        "design": time.perf_counter() - fitted,
    }


def _fit_and_tax(**options: str) -> Runner:
    """A default fit of Mexican food, with checks, and then a tax on meat."""

    def run(settings: Settings) -> Row:
        model = surveys.mexico_food(form="easi", corners="tobit", **options)
        began = time.perf_counter()
        fit = dz.fit(model, **settings._asdict(), progress=False)
        fitted = time.perf_counter()
        fit.counterfactual(tax={"s3": 0.2})
        seconds = {"fit": fitted - began, "counterfactual": time.perf_counter() - fitted}
        return {"converged": fit.converged, **fit.run["seconds"], **seconds}

    return run


def _checking(family: str, count: int) -> Runner:
    """What `demandzoo check` does with a file of bills, with the time of its screens apart."""

    def run(settings: Settings) -> Row:
        made = history(count // 12, settings.seed)
        amounts = made.under(made.tariffs)["amount"].round(2)
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "bills.csv")
            made.bills.assign(amount=amounts).to_csv(path, index=False)
            began = time.perf_counter()
            inputs = inputs_class(family)(path, made.tariffs, covariates="members", rounding=1)
            inputs.describe()
        read = time.perf_counter()
        passed = all(check.passed for check in inputs.screened)
        return {"converged": passed, "reading": read - began, "screens": time.perf_counter() - read}

    return run


PEERS = ("stan", "numpyro", "nuts", "blocked-nuts", "gibbs", "pyblp", "release")
RACES: dict[str, dict[str, Runner]] = {
    "two-block": _with_stan("two-block"),
    "tokyo": _with_stan("tokyo")
    | {"gibbs": ours(design("tokyo", "paper"), sampler="gibbs", draws=1000, thin=20)},
    "tokyo-panel": {
        "auto": ours(design("tokyo-panel")),
        "gibbs": ours(design("tokyo-panel"), sampler="gibbs", draws=1000, thin=30),
        "numpyro": plain_nuts(design("tokyo-panel"), _mode, 300),
    },
    **{
        name: {
            "auto": ours(design(name)),
            "numpyro": plain_nuts(design(name), _translog_start, 200),
        }
        for name in ("linear-3", "nonlinear-3")
    },
    "one-market": {
        "auto": ours(design("one-market")),
        "gibbs": ours(design("one-market"), sampler="gibbs", draws=2000, thin=10),
    },
    "cars": {"auto": ours(cars), "pyblp": point_estimate(peers.pyblp_cars_results)},
    "cars-supply": {
        "auto": ours(peers.cars_with_supply),
        "pyblp": point_estimate(peers.pyblp_cars_results),
    },
    "minivans": {"auto": ours(minivans.model), "pyblp": point_estimate(minivans.pyblp_results)},
    "one-market-evidence": _in_tokyos(lambda: mergers.one_market(0).model()),
    "nevo": {"auto": ours(peers.nevo), "pyblp": point_estimate(peers.pyblp_nevo_results)},
    "checks": {"auto": ours(_bills("normal"), checks=True), "no checks": ours(_bills("normal"))},
    "mixture": {
        "auto": ours(_bills("away", heterogeneity="mixture"), checks=True),
        "normal": ours(_bills("normal"), checks=True),
    },
    **{
        name: {
            "auto": releases.command_line(False, again),
            "release": releases.command_line(True, again),
        }
        for name, again in (("first-fit", False), ("next-fit", True))
    },
    "fit-many": {"auto": releases.many_fits(False), "release": releases.many_fits(True)},
    "reuse": {
        name: reuse.after_another(name)
        for name in ("tokyo", "small-panel", "three-goods", "three-sites", "five-markets")
    },
    "design": {"auto": _fit_and_design},
    "screens": {
        f"{family}, {count:,} bills": _checking(family, count)
        for family in ("block-rate", "block-rate-panel")
        for count in (100_000, 1_000_000)
    },
    "confounded-towns": _in_tokyos(utilities.confounded_towns),
    "long-panel": {
        f"{count:,} bills": ours(lambda count=count: utilities.long_panel(count), checks=True)
        for count in (100_000, 1_000_000)
    },
    **{
        f"{name}-integral": {way: _integrating(way, design(name)) for way in ("lattice", "table")}
        for name in ("tokyo-panel", "utility-panel")
    },
    "mixture-nuts": _against(_bills("away", 500, heterogeneity="mixture"), "nuts"),
    "easi-nuts": _against(design("easi"), "nuts"),
    "tokyo-nuts": _against(design("tokyo"), "nuts"),
    "panel-blocked": _against(design("utility-panel", households=100), "blocked-nuts"),
    "panel-nuts": _against(design("tokyo-panel"), "nuts"),
    "one-market-nuts": _against(design("one-market"), "nuts"),
    "edited-block-rate": _with_an_edit("tokyo", "Normal(0.0, 2.0)", "Normal(-1.0, 1.5)"),
    "edited-panel": _with_an_edit(
        "utility-panel", "Normal(0.0, 2.0)", "Normal(-1.0, 1.5)", households=100
    ),
    "edited-translog": _with_an_edit("linear-3", "Normal(0.0, 1.0)", "Normal(0.0, 0.8)"),
    "edited-market": _with_an_edit(
        "many-markets", "10 * typical.taste_mean", "8 * typical.taste_mean"
    ),
    "many-goods": {"auto": ours(design("many-goods"))},
    "utility-panel": {"auto": ours(design("utility-panel", households=10_000))},
    "million-bills": {
        "auto": releases.million_bills(False),
        "release": releases.million_bills(True),
    },
}

if peers.EUROPE_FILE.is_file():
    RACES["europe-cars"] = {
        "auto": ours(peers.europe),
        "pyblp": point_estimate(peers.pyblp_europe_results),
    }

if (surveys.FOLDER / "canada-spending").is_dir():
    RACES["canada-spending"] = {
        form: ours(lambda form=form: surveys.canada_spending(form=form), checks=True)
        for form in ("easi", "linear")
    }

if (surveys.FOLDER / "mexico-food").is_dir():
    RACES["mexico-food"] = {"auto": _fit_and_tax(), "clusters": _fit_and_tax(clusters="prices")}

if surveys.TRIPS.is_file():
    RACES["recreation-kuhn-tucker"] = _in_tokyos(surveys.recreation_kuhn_tucker)
    RACES["recreation-one-index"] = _in_tokyos(surveys.recreation_one_index)
    RACES["recreation-nuts"] = _against(surveys.recreation_kuhn_tucker, "nuts")
    RACES["recreation-stan"] = {
        "auto": ours(surveys.recreation_kuhn_tucker),
        "stan": stan(KUHN_TUCKER, surveys.recreation_kuhn_tucker, 1000),
    }

if utilities.SANTA_MONICA.is_dir():
    RACES["santa-monica-panel"] = _in_tokyos(utilities.santa_monica_panel)
    RACES["santa-monica-bills"] = _in_tokyos(utilities.santa_monica_bills)

SMALL = {
    "small-block-rate": design("two-block", households=200),
    "small-panel": design("utility-panel", households=20),
    "small-translog": design("many-goods", goods=3, households=200),
    "small-kuhn-tucker": design("recreation", goods=3, households=200),
    "small-market": design("many-markets", markets=5),
}
"""What a sweep over chains runs by default."""
RACES |= {name: {"auto": ours(model)} for name, model in SMALL.items()}

# Short runs at two sizes. Compare `ms_per_draw` and `peak_gb`; they are not meant to converge.
for _name, _keyword, _size, _draws in (
    ("tokyo", "households", 10_000, 200),
    ("utility-panel", "households", 200, 200),
    ("linear-3", "households", 5000, 100),
    ("many-markets", "markets", 40, 200),
):
    RACES[f"scale-{_name}"] = {
        f"{size:,} {_keyword}": ours(design(_name, **{_keyword: size}), draws=_draws, warmup=_draws)
        for size in (_size, 10 * _size)
    }
RACES["scale-million"] = {
    f"{size:,} households": ours(design("tokyo", households=size), draws=50, warmup=4)
    for size in (100_000, 1_000_000)
}
for _name, _design, _errors in (
    ("kuhn-tucker", "recreation", "gumbel"),
    ("one-index", "one-index", "student"),
):
    RACES[f"goods-{_name}"] = {
        f"{size} goods": gradients(design(_design, goods=size, households=2000, errors=_errors))
        for size in (20, 50, 100, 200)
    }

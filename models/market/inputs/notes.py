"""Notes on what a model leaves unused, and on what it uses in a way that may surprise."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from demandzoo.models.market.inputs.data import Markets, Products
from demandzoo.models.market.inputs.instruments import DEMAND, SUPPLY, Side, pyblp_columns
from demandzoo.models.market.inputs.options import USE_MOMENTS
from demandzoo.models.market.inputs.reading import Reader
from demandzoo.models.tables.errors import Routine, first_few
from demandzoo.models.tables.table import Table

Options = Mapping[str, Any]


def _passed_over(side: Side, options: Options, table: Table) -> list[str]:
    """A note on the pyblp columns that a side's option takes the place of."""
    words = re.findall(r"\w+", options[side.keyword] or "columns")
    unused = [name for name in pyblp_columns(table, side.name) if name not in words]
    if "columns" in words or not unused:
        return []
    return [Routine(f"`{side.keyword}` takes the place of {first_few(unused, 3)}.")]


def on_options(options: Options, table: Table) -> list[str]:
    """Notes on the products' pyblp columns and the options that this model does not use."""
    moments = options["estimator"] == "moments"
    has_supply = options["supply_instruments"] is not None
    notes = list[str]()
    if "nesting_ids" in table and not options["nests"]:
        also = "" if moments else ' and estimator="moments"'
        notes.append(
            f'The column nesting_ids is not used. For nests, set nests="nesting_ids"{also}.'
        )
    if "clustering_ids" in table and not options["clusters"]:
        notes.append('The column clustering_ids is not used. Set clusters="clustering_ids".')
    notes += _passed_over(DEMAND, options, table) + _passed_over(SUPPLY, options, table)
    given = "The demand_instruments columns" if pyblp_columns(table) else ""
    given = "`instruments`" if options["instruments"] is not None else given
    given = given or ("`clusters`" if options["clusters"] else "")
    if given and not moments:
        notes.append(
            f"{given}: the likelihood uses this only in a check. {USE_MOMENTS} to fit with it."
        )
    supply = [] if has_supply else pyblp_columns(table, SUPPLY.name)
    if idle := supply + [x for x in table.frame if re.fullmatch(r"ownership\d+", x)]:
        how = ' For supply moments, set supply_instruments="columns".' if supply and moments else ""
        notes.append(f"These pyblp columns are not used: {first_few(idle, 3)}.{how}")
    if moments and options["costs"] not in (None, "1") and not has_supply:
        notes.append(Routine("`costs` is not used: moments need `supply_instruments` for that."))
    if not moments and options["costs"] is None:
        notes.append(
            f"With no `costs` the likelihood still assumes Bertrand pricing, and one mean cost. "
            f"{USE_MOMENTS} for demand alone."
        )
    if options["price"] == "log":
        notes.append(Routine('Under price="log", shares are of potential spending, not of units.'))
    return notes


def on_evidence_alone(options: Options) -> list[str]:
    """With no instruments there is no regression."""
    idle = [f"`{name}`" for name in ("absorb", "clusters") if options[name]]
    if options["characteristics"] != "1" and options["interactions"] is None:
        idle.append("`characteristics`")
    note = f"With `evidence` and no instruments, there is no use for {first_few(idle)}."
    return [note] if idle else []


def on_agents(agents: Table, reader: Reader, evidence: Table | None, data: Markets) -> list[str]:
    """Notes on the agents' columns that are not used, and on weights that do not add to one."""
    used = [reader.columns["market_ids"], reader.columns["weights"]]
    used += [f"nodes{k}" for k in range(len(data.on_price))]
    used += [reader.columns["income"]] if "income" in data.price_term else []
    used += reader.designs["demographics"].columns if data.shifts is not None else []
    asked = " ".join(map(str, evidence["other"])) if evidence and "other" in evidence else ""
    headers = set(map(agents.header, used))
    idle = [
        name
        for name in agents.frame
        if name not in headers and not re.search(rf"(?<!\w){re.escape(name)}(?!\w)", asked, re.I)
    ]
    notes = list[str]()
    if idle:
        note = f"These columns of the agents are not used: {first_few(idle)}."
        notes.append(note if any(x.startswith("availability") for x in idle) else Routine(note))
    totals = data.arrays.weight.sum(1)
    if np.abs(totals - 1).max() > 0.005:
        furthest = totals[np.abs(totals - 1).argmax()]
        note = f"In a market, the agents' weights add to {furthest:.3g}. They are used as given"
        if len(data.on_price) or data.shifts is not None:
            notes.append(Routine(f"{note}, as importance weights should be."))
        else:
            notes.append(
                f"{note}, which rescales the potential market, and so changes this logit's "
                "elasticities. Make them add to one, or leave out `agents`."
            )
    return notes


def on_cost_shifters(products: Products, names: list[str], shares: np.ndarray) -> list[str]:
    """A warning for each cost shifter that, within markets, is the quantity sold or its log."""

    def within_markets(values: np.ndarray) -> np.ndarray:
        return values - pd.Series(values).groupby(products.market).transform("mean").to_numpy()

    def follows_sales(shifter: np.ndarray) -> bool:
        forms = [shifter, np.log(shifter)] if (shifter > 0).all() else [shifter]
        for deviations in map(within_markets, forms):
            lengths = np.linalg.norm(deviations) * np.linalg.norm(log_sales)
            if lengths > 1e-9 and abs(deviations @ log_sales) > 0.99 * lengths:
                return True
        return False

    if len(shares) - len(products.markets) < 8:  # a few rows may line up by chance
        return []
    log_sales = within_markets(np.log(np.maximum(shares, shares[shares > 0].min(initial=1) / 2)))
    return [
        f"The cost shifter {name} seems to be the quantity sold. That depends on the cost shock, "
        "so its effect is biased, and counterfactuals keep marginal costs constant all the same. "
        "Drop it from `costs`, unless you are replicating a study."
        for name, shifter in zip(names, products.costs.T, strict=True)
        if follows_sales(shifter)
    ]

"""Which options of `dz.Market` go together, and what a choice of them leaves unused."""

from collections.abc import Mapping

from demandzoo.models.market.inputs.instruments import pyblp_columns
from demandzoo.models.tables.errors import DataError, Routine, first_few, one_of
from demandzoo.models.tables.table import Table

_MOMENTS = 'Use estimator="moments"'


def conduct_of(given: float | str) -> float | str:
    """The option `conduct`, as "estimate" or a checked number."""
    if given == "estimate":
        return given
    try:
        if 0 <= float(given) <= 1:
            return float(given)
    except (TypeError, ValueError):
        pass
    raise DataError(
        f"`conduct` is {given!r}. Give a number from 0 (competition) to 1 (a cartel), or "
        '"estimate".'
    )


def require_compatible(options: Mapping[str, object]) -> None:
    one_of("estimator", options["estimator"], ("likelihood", "moments"))
    one_of("shocks", options["shocks"], ("normal", "student"))
    if options["estimator"] == "moments":
        why = 'needs estimator="likelihood", since moments give the shocks no distribution.'
        asked = {
            'shocks="student"': options["shocks"] == "student",
            "`correlated_shocks`": options["correlated_shocks"],
            'conduct="estimate"': options["conduct"] == "estimate",
            'nodes="latent"': options["nodes"] == "latent",
        }
        problems = [f"{name} {why}" for name, given in asked.items() if given]
    else:
        refusals = {
            f"The likelihood takes no `nests`: it would infer them from the shape of the shocks. "
            f"{_MOMENTS}.": options["nests"],
            f"The likelihood takes no `absorb`. {_MOMENTS}, or put C(COLUMN) in `characteristics` "
            "and `costs`.": options["absorb"],
            f'The likelihood takes no price="log". {_MOMENTS}.': options["price"] == "log",
        }
        problems = [line for line, given in refusals.items() if given]
    if options["interactions"] is not None and options["demographics"] is None:
        problems.append("`interactions` chooses among `demographics`. Give that too.")
    if problems:
        raise DataError(*problems)


def notes_on(options: Mapping[str, object], table: Table, agents: Table | None) -> list[str]:
    """Notes on the pyblp columns and the options that this model does not use."""
    moments = options["estimator"] == "moments"
    notes = list[str]()
    nested = "nesting_ids" in table and not options["nests"]
    if nested:
        also = "" if moments else ' and estimator="moments"'
        notes.append(
            f'The column nesting_ids is not used. For nests, set nests="nesting_ids"{also}.'
        )
    if "clustering_ids" in table and not options["clusters"]:
        notes.append('The column clustering_ids is not used. Set clusters="clustering_ids".')
    if pyblp_columns(table) and options["instruments"] is not None:
        named = [x for x in pyblp_columns(table) if x in str(options["instruments"])]
        if unused := [name for name in pyblp_columns(table) if name not in named]:
            notes.append(Routine(f"`instruments` takes the place of {first_few(unused, 3)}."))
    given = "The demand_instruments columns" if pyblp_columns(table) else ""
    given = "`instruments`" if options["instruments"] is not None else given
    given = given or ("`clusters`" if options["clusters"] else "")
    if given and not moments:
        notes.append(
            f"{given}: the likelihood uses this only in a check. {_MOMENTS} to fit with it."
        )
    idle = pyblp_columns(table, "supply")
    idle += [x for x in table.frame if x.startswith("ownership") and x[9:].isdigit()]
    idle += [x for x in ([] if agents is None else agents.frame) if x.startswith("availability")]
    if idle:
        notes.append(f"These pyblp columns are not used: {first_few(idle, 3)}.")
    if moments and options["costs"] not in (None, "1"):
        notes.append(Routine("`costs` is not used: moments estimate demand alone."))
    if not moments and options["costs"] is None:
        notes.append(
            f"With no `costs` the likelihood still assumes Bertrand pricing, and one mean cost. "
            f"{_MOMENTS} for demand alone."
        )
    if options["price"] == "log":
        notes.append(Routine('Under price="log", shares are of potential spending, not of units.'))
    return notes

"""Which options of `dz.Market` go together."""

from collections.abc import Mapping

from demandzoo.models.tables.errors import DataError, one_of

USE_MOMENTS = 'Use estimator="moments"'


def conduct_of(given: float | str, may_estimate: bool = True) -> float | str:
    """The option `conduct`, as "estimate" or a checked number."""
    if given == "estimate" and may_estimate:
        return given
    try:
        if 0 <= float(given) <= 1:
            return float(given)
    except (TypeError, ValueError):
        pass
    also = ', or "estimate"' if may_estimate else ""
    raise DataError(
        f"`conduct` is {given!r}. Give a number from 0 (competition) to 1 (a cartel){also}."
    )


def require_compatible(options: Mapping[str, object], has_evidence: bool) -> None:
    one_of("estimator", options["estimator"], ("likelihood", "moments"))
    one_of("shocks", options["shocks"], ("normal", "student"))
    if options["estimator"] == "moments":
        why = 'needs estimator="likelihood", since moments give the shocks no distribution.'
        asked = {
            'shocks="student"': options["shocks"] == "student",
            "`correlated_shocks`": options["correlated_shocks"],
            'nodes="latent"': options["nodes"] == "latent",
        }
        problems = [f"{name} {why}" for name, given in asked.items() if given]
        if options["conduct"] == "estimate" and not (options["supply_instruments"] or has_evidence):
            problems.append(
                'conduct="estimate" needs `supply_instruments`, margins in `evidence`, or '
                'estimator="likelihood". Demand alone says nothing of how firms price.'
            )
    else:
        refusals = {
            f"The likelihood takes no `nests`: it would infer them from the shape of the shocks. "
            f"{USE_MOMENTS}.": options["nests"],
            f"The likelihood takes no `absorb`. {USE_MOMENTS}, or put C(COLUMN) in "
            "`characteristics` and `costs`.": options["absorb"],
            f'The likelihood takes no price="log". {USE_MOMENTS}.': options["price"] == "log",
            f"The likelihood takes no `supply_instruments`. {USE_MOMENTS}.": (
                options["supply_instruments"] is not None
            ),
            'nodes="latent" cannot be used with `evidence`. Use nodes="fixed".': (
                has_evidence and options["nodes"] == "latent"
            ),
        }
        problems = [line for line, given in refusals.items() if given]
    if options["interactions"] is not None and options["demographics"] is None:
        problems.append("`interactions` chooses among `demographics`. Give that too.")
    if problems:
        raise DataError(*problems)

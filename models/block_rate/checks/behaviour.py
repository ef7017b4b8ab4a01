"""Whether households respond as the model has it: all alike, and to the price that it names."""

import math
from collections.abc import Sequence

import numpy as np

from demandzoo.models.answers.checks import Check
from demandzoo.models.block_rate.checks.columns import Column
from demandzoo.models.block_rate.checks.comparisons import Comparisons, Response
from demandzoo.models.block_rate.checks.estimate import Estimate
from demandzoo.models.block_rate.inputs.arguments import BlockRateInputs
from demandzoo.models.block_rate.inputs.factors import MOST_ELASTICITIES
from demandzoo.models.tables.errors import first_few
from demandzoo.models.tables.ids import as_label

ELASTICITIES = "equal elasticities"
PERCEPTION = "perceived price"
_FALSE_ALARM = 0.005
_LEAST_RANGE = 0.15  # of the levels' elasticities. Real groups always differ a little
_POOLING_SD = 0.3  # levels with few bills are drawn towards the others, as by a prior of this sd
_LEAST_WEIGHT = 0.3  # on the price that the model leaves out
_LEAST_SPARE_TARIFFS = 3  # with fewer, steep tariffs cannot be told from towns that differ


def _departures(response: Response, pass_through: float) -> np.ndarray:
    """Each level's elasticity less the pooled one, by ridge regression."""
    information, moments, _ = response.addition
    precision = response.variance * response.overdispersion / _POOLING_SD**2
    ridged = information + precision * np.eye(len(information))
    return np.linalg.solve(ridged, moments[:, 0]) / pass_through


def equal_elasticities(
    comparisons: Comparisons,
    estimate: Estimate,
    inputs: BlockRateInputs,
    absorbed: Sequence[Column],
) -> Check:
    """Do the levels of some column respond differently to price? `absorbed` have free effects."""
    columns = {x.name: x for x in comparisons.columns if len(x.labels) <= MOST_ELASTICITIES}
    fitted = inputs.elasticity_factor
    if fitted is not None:
        columns.pop(inputs.households.table.header(fitted.name) or "", None)
    tests = {name: comparisons.by_level(column, absorbed) for name, column in columns.items()}
    tests = {name: test for name, test in tests.items() if len(test.addition.scores)}
    if not tests:
        meaning = "No column has groups within which tariffs vary enough to compare elasticities."
        return Check(ELASTICITIES, True, math.nan, meaning)
    pass_through = comparisons.pass_through()
    clear = {
        name: _departures(test, pass_through)
        for name, test in tests.items()
        if test.p_value < _FALSE_ALARM / len(tests)
    }
    if not clear:
        names = first_few((f"'{name}'" for name in tests), 8)
        meaning = f"Differences in the response to price by {names} are within chance."
        return Check(ELASTICITIES, True, 0.0, meaning)

    def matters(name: str) -> bool:
        spread = np.ptp(clear[name])
        return bool(spread > _LEAST_RANGE) and estimate.matters(spread / 2)

    def schwarz_criterion(name: str) -> float:
        """It prefers 'season' to 'month', unless the months of a season differ too."""
        return tests[name].chi_square - len(tests[name].addition.scores) * np.log(comparisons.bills)

    name = max(clear, key=lambda name: (matters(name), schwarz_criterion(name)))
    departures = clear[name]
    most, least = (
        as_label(columns[name].labels[place])
        for place in (departures.argmin(), departures.argmax())
    )
    spread = float(np.ptp(departures))
    meaning = (
        f"Demand is more elastic where '{name}' is '{most}' than where it is '{least}', by about "
        f"{spread:.2f} more than the model allows."
    )
    if not matters(name):
        return Check(ELASTICITIES, True, spread, f"{meaning} That is too little to matter.")
    remedy = f'Fit again with elasticity_by="{name}".'
    if fitted is not None:
        remedy = f'Fit again with elasticity_by="{fitted.name}:{name}".'
        table = inputs.households.table
        pairs = table[name].groupby(np.asarray(inputs.data.level)).nunique().sum()
        if pairs > MOST_ELASTICITIES:
            remedy = f"Fit the bills of each '{name}' separately, with `where`."
    return Check(ELASTICITIES, False, spread, meaning, remedy)


def perceived_price(
    comparisons: Comparisons,
    estimate: Estimate,
    inputs: BlockRateInputs,
    absorbed: Sequence[Column],
) -> Check:
    """Do steep tariffs, whose average price is far below the marginal one, show which counts?"""
    perception = inputs.options["perception"]
    if perception == "estimate":
        return Check(
            PERCEPTION,
            True,
            math.nan,
            "The model estimates whether households follow the marginal or the average price.",
        )
    if inputs.options.get("choice") == "random":
        return Check(
            PERCEPTION,
            True,
            math.nan,
            "Under random choice, the block does not depend on which price households follow.",
        )
    test = comparisons.to_average_price(absorbed)
    elasticity = estimate.mean + comparisons.slope(absorbed).gaps[0]
    assumed = float(perception == "average")
    weight = sd = math.inf
    if test.spare_clusters >= _LEAST_SPARE_TARIFFS and elasticity < 0:
        information = test.addition.information.item()
        weight = assumed + test.addition.moments[0, 0] / information / elasticity
        sd = math.sqrt(test.variance * test.overdispersion / information) / -elasticity
    if sd > 1:
        meaning = (
            "Comparing these tariffs cannot show whether households follow the marginal price or "
            f"the average one. The model assumes the {perception} price."
        )
        return Check(PERCEPTION, True, math.nan, meaning)
    meaning = (
        "A comparison of steep and flatter tariffs suggests that households give the average price "
        f"a weight of {weight:.1f} ± {sd:.1f}. The model assumes {assumed:.0f}."
    )
    towards_other = 1 - weight if assumed else weight
    # A weight far beyond the other end is no perception, but some other difference between tariffs.
    if test.p_value / 2 > _FALSE_ALARM or not _LEAST_WEIGHT < towards_other < 1.25 + 3 * sd:
        return Check(PERCEPTION, True, weight, meaning)
    other = "marginal" if assumed else "average"
    remedy = f'Fit again with perception="{"estimate" if inputs.data.falls is None else other}".'
    meaning += " So it would misjudge a tariff that changes the steps between blocks."
    return Check(PERCEPTION, False, weight, meaning, remedy)

"""What the market's samplers and questions need of a program, and how each need is tested.

Questions read what a program passes to its steps, so an equal likelihood is not enough for them: a
program could compute it without the steps. Their claims follow from equal outlines instead.
"""

import hashlib
from collections.abc import Callable, Iterator, Sequence

import jax
import numpy as np

from demandzoo.kernels.cores import compiled, with_static
from demandzoo.kernels.market.conduct import Owners, conduct_after
from demandzoo.kernels.trees import Values
from demandzoo.models.common.claims import Claim, agrees
from demandzoo.models.common.identities import same_prior
from demandzoo.models.common.inference.gibbs import shipped_likelihood
from demandzoo.models.common.inputs import Program
from demandzoo.models.common.programs import site_log_prob, trace_at
from demandzoo.models.market.definition import MarketDefinition
from demandzoo.models.market.inputs.data import Markets, firms_with, padded
from demandzoo.models.market.posterior.coordinates import placed_after
from demandzoo.models.market.tracing.outlines import names_in_order, outline_of
from demandzoo.models.market.tracing.probes import Probe, Reading
from demandzoo.models.market.tracing.runs import market_alone

# Identities. They compare computations, and compile nothing.


def _same_outline(name: str, where: str, *, generating: bool, alone: bool) -> Claim:
    def test(definition: MarketDefinition, values: Values) -> bool:
        if definition.only_priors_are_swapped:
            return True
        data = definition.as_read
        if alone:
            zeros = {name: np.zeros(value.shape) for name, value in values.items()}
            data, part = market_alone(data, zeros, 0)
            values = jax.eval_shape(lambda part: part, part)
        data = data.without_outcomes if generating else data
        ours = outline_of(definition.program, values, data)
        return ours == outline_of(definition.shipped, values, data)

    return Claim(name, f"the steps are used as in the shipped one, {where}", test, exact=True)


SAME_STEPS = _same_outline("same_steps", "on the data", generating=False, alone=False)
SAME_NEW_STEPS = _same_outline("same_new_steps", "on new data", generating=True, alone=False)
_ALONE = (
    _same_outline("same_steps_alone", "on one market", generating=False, alone=True),
    _same_outline("same_new_steps_alone", "on one new market", generating=True, alone=True),
)

# What the samplers need.


def _regressions_come_last(definition: MarketDefinition, values: Values) -> bool:
    if definition.only_priors_are_swapped:
        return True
    order = names_in_order(definition.program, values, definition.as_read)
    for site in placed_after(definition.as_read):
        if site.name not in values or values[site.name].shape != site.shape:
            return False
        if site.after not in order[: order.index(site.name)]:
            return False
    return True


REGRESSIONS_COME_LAST = Claim(
    "regressions_come_last",
    "the regressions' sites keep their names and shapes, and come after the sites 'tastes', "
    "'mean_utility' and 'implied'",
    _regressions_come_last,
    fast_path="coordinates in which the regressions are nearly standard normal",
    exact=True,
)


@with_static("program")
def _log_outcome(program: Program, data: Markets, values: Values) -> jax.Array:
    return site_log_prob(trace_at(program, data, values)["outcome"]).sum()


_SHIPPED_SITES = shipped_likelihood(("outcome", "shocks"))


def _has_papers_likelihood(definition: MarketDefinition, values: Values) -> bool | None:
    """Where a cost is negative both programs give NaN, which proves nothing."""
    if not _SHIPPED_SITES.test(definition, values):
        return False
    is_finite = np.isfinite(_log_outcome(definition.shipped, definition.data, values))
    return True if is_finite else None


PAPERS_LIKELIHOOD = _SHIPPED_SITES._replace(test=_has_papers_likelihood)
NORMAL_NODES = shipped_likelihood((), ("nodes",), fast_path="")._replace(
    follows_from=(same_prior("nodes"),)
)

# What the questions need.


def _same(one: object, other: object) -> bool:
    """Whether two trees of arrays are complete, free of NaN, and equal to within rounding."""
    leaves = jax.tree.leaves((one, other), is_leaf=lambda leaf: leaf is None)
    if any(leaf is None or np.isnan(leaf).any() for leaf in leaves):
        return False
    return agrees(one, other) is not False


def _is_zero(error: jax.Array | None) -> bool:
    return error is not None and np.allclose(error, 0, atol=1e-6)


def _claim(
    statement: str, remedy: str = "", follows_from: tuple[Claim, ...] = (SAME_STEPS,)
) -> Callable[[Callable[[Probe], bool]], Claim]:
    """Turn a test of a `Probe` into a claim, which takes the test's name."""

    def decorate(test: Callable[[Probe], bool]) -> Claim:
        return Claim(
            test.__name__.strip("_"),
            statement,
            lambda definition, values: test(definition.probes.at(values)),
            remedy=remedy,
            follows_from=follows_from,
        )

    return decorate


def _utility(reading: Reading) -> tuple[jax.Array | None, ...]:
    """All of utility but the price and the demand shock."""
    return reading.explained_utility, reading.demand.tastes


def _other_prices(probe: Probe) -> list[np.ndarray]:
    """Lower prices and higher ones."""
    prices = probe.data.arrays.prices
    return [prices * probe.fractions(6), prices / probe.fractions(7)]


def _subsets(data: Markets) -> Iterator[np.ndarray]:
    """Sets of products, as [market, product]. For any two, some set holds just the first."""
    rows = np.arange(len(data.slots))
    for bit in range(max(len(rows) - 1, 1).bit_length()):
        for digit in (0, 1):
            yield padded((rows >> bit) % 2 == digit, data.slots, data.arrays.sold.shape)


def _spares_the_rest(base: Reading, altered: Reading, subset: np.ndarray) -> bool:
    sides = [(*_utility(reading), reading.cost_shocks) for reading in (base, altered)]
    return _same(*jax.tree.map(lambda x: x[~subset], sides))


@_claim(
    "shares come from one call of `mean_utilities`, or with sales of `implied_by`, outside any "
    "`jit` or `vmap` of its own"
)
def logit_demand(probe: Probe) -> bool:
    if probe.data.sales is None:
        return True  # there would be no probe without that call
    shares = probe.stand_ins.shares
    counted = probe.base.counted_shares
    if counted is not None and not _same(counted, shares * probe.data.arrays.sold):
        return False
    other = probe.read(probe.data, probe.stand_ins._replace(shares=shares * probe.fractions(4)))
    return not np.array_equal(
        np.asarray(probe.base.log_likelihood), np.asarray(other.log_likelihood)
    )


@_claim("the demand shock of an observed site is added to mean utility")
def additive_shocks(probe: Probe) -> bool:
    return _same(_utility(probe.base), _utility(probe.with_other_demand()))


@_claim(
    "prices enter utility through the price term alone",
    "To change that term, scale `tastes.price`, or replace `data.price_term` or the incomes.",
)
def price_term_alone(probe: Probe) -> bool:
    arrays = probe.data.arrays
    repriced = (probe.with_arrays(prices=prices) for prices in _other_prices(probe))
    return _same(probe.base.demand.prices, arrays.prices * arrays.sold) and all(
        _same(_utility(probe.base), _utility(reading)) for reading in repriced
    )


def _observes_log_cost(reading: Reading) -> list[bool]:
    """For each observed column after the first, whether it is the recorded log cost."""
    if reading.observed_costs is None:
        return []
    columns = np.moveaxis(np.asarray(reading.observed_costs), -1, 0)
    return [_same(column, reading.log_cost) for column in columns]


@_claim(
    "the observed cost shocks are those of the costs from one call of `implied_by`",
    "To change conduct, give that call other `firms`.",
)
def implied_costs(probe: Probe) -> bool:
    base = probe.base
    columns = _observes_log_cost(base)
    is_modelled = not columns or any(columns) or _same(base.new_log_cost, base.log_cost)
    return is_modelled and _same(base.supply.prices, base.demand.prices)


@_claim("the cost shock is added to the log cost from `implied_by` or `log_costs`")
def log_linear_costs(probe: Probe) -> bool:
    if probe.data.has_supply_moments:
        rise = probe.fractions(9) * probe.data.arrays.sold
        moved = np.asarray(probe.with_other_costs(rise).cost_shocks) - rise[..., None]
        return _same(moved, probe.base.cost_shocks)
    return all(_observes_log_cost(probe.base))


def _price_multiples(probe: Probe) -> np.ndarray:
    """The prices that firms set, over the table's."""
    prices = probe.base.supply.prices
    if prices is None:
        return np.array([np.nan])
    return probe.data.rows(np.asarray(prices) / probe.data.arrays.prices)


@_claim("firms set the table's prices, or a multiple of them")
def proportional_prices(probe: Probe) -> bool:
    multiples = _price_multiples(probe)
    return np.allclose(multiples, multiples[0])


@_claim(
    "firms set the table's prices, in its units",
    "Rescale that column, or `tastes.price`, in place of the prices in the program.",
)
def table_prices(probe: Probe) -> bool:
    return np.allclose(_price_multiples(probe), 1)


@_claim(
    "firms face the demand of `mean_utilities`, with the costs that `implied_by` gives, and costs "
    "do not depend on sales or prices"
)
def bertrand_pricing(probe: Probe) -> bool:
    base = probe.base
    altered = [probe.with_arrays(prices=prices) for prices in _other_prices(probe)]
    altered.append(probe.with_other_demand())
    return (
        _same(base.supply.demand, base.demand.demand)
        and _same(base.log_cost, probe.stand_ins.log_cost)
        and all(_same(base.cost_shocks, other.cost_shocks) for other in altered)
        and all(_same(base.supply.firms, other.supply.firms) for other in altered)
    )


@_claim("no product's utility or cost depends on which others are sold")
def free_withdrawal(probe: Probe) -> bool:
    sold = probe.data.arrays.sold
    return all(
        _spares_the_rest(probe.base, probe.with_arrays(sold=sold & ~subset), subset)
        for subset in _subsets(probe.data)
    )


@_claim(
    "no product's utility or cost depends on other rows of the table",
    "Centre and scale in the formulas, not in the program.",
)
def independent_rows(probe: Probe) -> bool:
    for subset in _subsets(probe.data):
        shift = (subset * probe.fractions(8))[..., None]
        names = ("characteristics", "random", "costs")
        moved = {name: getattr(probe.data.arrays, name) + shift for name in names}
        if not _spares_the_rest(probe.base, probe.with_arrays(**moved), subset):
            return False
    return True


@_claim(
    "a market alone is treated as it is among the others: with no site or constant by market or "
    "row, and nothing computed over the whole table",
    follows_from=(SAME_STEPS, SAME_NEW_STEPS, *_ALONE),
)
def separable_markets(probe: Probe) -> bool:
    together = jax.tree.leaves(probe.base.by_product())
    return all(
        _same([x[[number]] for x in together], jax.tree.leaves(probe.alone(number).by_product()))
        for number in range(len(probe.data.arrays.sold))
    )


@_claim(
    "the branch without outcomes gives `bertrand` the mean utilities, tastes and data that "
    "`mean_utilities` gets, or with sales `implied_by`",
    follows_from=(SAME_STEPS, SAME_NEW_STEPS),
)
def generates_demand(probe: Probe) -> bool:
    return _same(probe.base.new.demand, probe.base.demand.demand)


@_claim(
    "the branch without outcomes gives `bertrand` the costs of `implied_by`",
    follows_from=(SAME_STEPS, SAME_NEW_STEPS),
)
def generates_costs(probe: Probe) -> bool:
    return _same(probe.base.new_log_cost, probe.base.log_cost)


@_claim(
    "the branch without outcomes gives `bertrand` the firms, tastes and costs of `implied_by`, and "
    "records its results",
    follows_from=(SAME_STEPS, SAME_NEW_STEPS),
)
def generates_prices(probe: Probe) -> bool:
    base = probe.base
    return (
        _same(base.new.demand, base.supply.demand)
        and _same(base.new.profit_weights, base.supply.profit_weights)
        and _same(base.new_log_cost, base.log_cost)
        and _is_zero(base.new_outcome_error)
    )


@_claim("`mean_utilities` gets the table's own shares, or `log_multinomial` its sales")
def table_outcomes(probe: Probe) -> bool:
    return _is_zero(probe.base.outcome_error)


@_claim("the factor 'outcome' is the shipped one, and shocks are independent between products")
def shipped_density(probe: Probe) -> bool:
    return probe.base.shock_density is not None and _is_zero(probe.base.factor_error)


# The same structure, at the prices and owners of one question.


def _fixed_in_counterfactuals(reading: Reading) -> tuple[jax.Array | None, ...]:
    return *_utility(reading), reading.supply.tastes, reading.log_cost, reading.cost_shocks


def _named_for(claim: Claim, question: np.ndarray) -> Claim:
    """Verdicts are kept by name, so each question's claim has its own."""
    return claim._replace(name=f"{claim.name}_{hashlib.sha256(question.tobytes()).hexdigest()[:8]}")


def holds_at_prices(price_lists: Sequence[np.ndarray]) -> Claim:
    """The claim that only the price term moves with these prices, each [market, product]."""

    @_claim("prices enter through the price term alone, also at the prices that this leads to")
    def new_prices(probe: Probe) -> bool:
        fixed = _fixed_in_counterfactuals(probe.base), probe.base.supply.firms
        for prices in price_lists:
            moved = probe.with_arrays(prices=prices)
            used = [moved.demand.prices, moved.supply.prices]
            if not _same(used, [prices * probe.data.arrays.sold] * 2):
                return False
            if not _same(fixed, (_fixed_in_counterfactuals(moved), moved.supply.firms)):
                return False
        return True

    return _named_for(new_prices, np.array(price_lists))


_conduct_in_each_market = compiled(jax.vmap(conduct_after))


def holds_under_owners(ownership: np.ndarray) -> Claim:
    """The claim that the program, given these owners, is what a counterfactual takes it to be.

    `ownership` is [market, product, product], and true where two products share an owner.
    """

    @_claim(
        "these new owners change no utility or cost, and no weight that rivals put on each other's "
        "profits",
        "For firms' own effects, put C(firm_ids) in `characteristics` or `costs`.",
    )
    def new_owners(probe: Probe) -> bool:
        arrays = probe.data.arrays
        moved = probe.with_arrays(firms=firms_with(ownership, arrays))
        before = Owners._make([arrays.ownership, arrays.sold])
        after = Owners._make([ownership.astype(float), arrays.sold])
        assumed = _conduct_in_each_market(probe.base.supply.profit_weights, before, after).weights
        pairs = arrays.sold[:, :, None] & arrays.sold[:, None]
        return _same(moved.supply.profit_weights, np.asarray(assumed) * pairs) and _same(
            _fixed_in_counterfactuals(probe.base), _fixed_in_counterfactuals(moved)
        )

    return _named_for(new_owners, ownership)

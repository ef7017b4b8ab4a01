"""Whether a market model suits its data. The answer at stake is α, the taste for price."""

import functools
import math
from collections.abc import Callable

import jax
import numpy as np
import scipy  # its `stats` is slow to import, and loads on first use

from demandzoo.kernels.approximations.modes import constrain
from demandzoo.kernels.cores import with_static
from demandzoo.kernels.trees import Values
from demandzoo.models.answers.checks import Check, run_each
from demandzoo.models.answers.results import Draws, sites_of
from demandzoo.models.common.checking import Checks
from demandzoo.models.common.inputs import Program
from demandzoo.models.market.definition import MarketDefinition
from demandzoo.models.market.drawn import observed, run
from demandzoo.models.market.inference import search
from demandzoo.models.market.inference.moments import shock_slopes, shocks_at
from demandzoo.models.market.inputs.data import Markets, padded
from demandzoo.models.market.inputs.regression import Regression
from demandzoo.models.market.questions.over_draws import MarketEconomics
from demandzoo.models.market.questions.tabulating import Listing
from demandzoo.models.tables.errors import DataError, first_few

_MATTERS = 0.05  # of α
_WEAK = 10.0  # a first-stage F
_APART = 2.6  # standard errors; one honest fit in a hundred is further from its instruments
_ODD, _MOST_ODD = 5.0, 25  # robust sds beyond which a row is looked into, and how many
_MANY = 0.05  # of the products
_FEWEST_CLUSTERS = 30
_MOMENTS = 'Fit again with estimator="moments".'
_BETTER = "Give `instruments` that move prices, such as cost shifters."


@with_static("program")
def _shares_at(program: Program, values: Values, data: Markets) -> jax.Array:
    drawn = observed(run(program, values, jax.random.key(0), data))
    return jax.lax.map(lambda market: market.shares, drawn)


def _odd_rows(columns: np.ndarray) -> np.ndarray:
    """The rows that lie furthest out in any column, if they lie far out."""
    gaps = np.nan_to_num(np.abs(columns - np.nanmedian(columns, 0)), nan=np.inf)
    out = (gaps / (1.4826 * np.median(gaps, 0) + 1e-9)).max(1)
    furthest = np.argsort(-out)[: min(_MOST_ODD, len(out) // 30)]
    return furthest[out[furthest] > _ODD]


class MarketChecks(Checks):
    definition: MarketDefinition
    economics: MarketEconomics

    def run(self, posterior: Draws) -> list[Check]:
        kind = _OfMoments if self.definition.inputs.moments else _OfLikelihood
        return run_each(kind(self, sites_of(posterior)).all())

    def prior_tails(self, posterior: Draws) -> dict[str, float]:
        """Tails as heavy as they can be, and no collusion at all, are findings and not faults."""
        tails = super().prior_tails(posterior)
        return {name: x for name, x in tails.items() if name not in ("conduct", "shock_freedom")}

    def remarks(self, posterior: Draws) -> list[str]:
        data = self.definition.as_read
        if len(data.slots) >= 3 * (len(data.on_price) + 1) + data.arrays.characteristics.shape[2]:
            return []
        return [
            f"{len(data.slots)} products say little about how tastes vary or how large the shocks "
            "are, so those posteriors are close to their priors. Try other priors to see how much."
        ]


class _Inspection:
    def __init__(self, checks: MarketChecks, posterior: Draws) -> None:
        self.checks = checks
        self.posterior = posterior
        self.definition = checks.definition
        self.inputs = checks.definition.inputs

    @functools.cached_property
    def _alpha(self) -> tuple[float, float]:
        self.definition.require("This check", "demand", "shocks")
        if "price_taste" not in self.posterior:
            raise DataError("it needs the site 'price_taste'")
        draws = self.posterior["price_taste"]
        return float(draws.mean()), float(draws.std())

    def _matters(self, change: float, sd: float) -> bool:
        return abs(change) > max(2 * sd, _MATTERS * abs(self._alpha[0]))

    def _influence(self, rows: np.ndarray, without: float, sd: float, remedy: str) -> Check:
        alpha = self._alpha[0]
        listed = self.inputs.products
        names = first_few(f"{listed.product[row]} in market {listed.market[row]}" for row in rows)
        said = (
            f"Without {len(rows)} odd row(s), α is {without:.3g} in place of {alpha:.3g}: {names}."
        )
        passed = not self._matters(without - alpha, sd)
        return Check("influence", passed, abs(without - alpha) / sd, said, remedy * (not passed))


_NO_ODD_ROW = Check("influence", True, 0.0, "No row lies far enough out to carry the answer.")


class _OfLikelihood(_Inspection):
    def all(self) -> dict[str, Callable[[], Check]]:
        return {
            "second opinion": self.second_opinion,
            "influence": self.influence,
            "sense": lambda: self.checks.sense(self.posterior),
        }

    @functools.cached_property
    def _centre(self) -> Values:
        names = [site.name for site in self.definition.sites if site.name != "nodes"]
        return {name: self.posterior[name].mean(0) for name in names}

    def _by_instruments(self, regression: Regression) -> tuple[float, float, float]:
        """α by Gauss-Newton with the tastes' spread held, its standard error, and F."""
        program = self.definition.program
        data = self.definition.as_read
        values = dict(self._centre)
        if data.sales is not None:
            shares = np.asarray(_shares_at(program, values, data))
            data = data._replace(shares=shares, sales=None, market_size=None)
        sites = tuple(name for name in ("price_taste", "taste_mean") if name in values)
        for _ in range(10):
            shocks, slopes = jax.device_get(shock_slopes(program, sites, values, data))
            terms = -np.column_stack([slopes[name] for name in sites])
            found = regression.estimate(shocks, terms)
            alpha = values["price_taste"] + found.effects[0]
            error = found.covariance[0, 0] ** 0.5
            if abs(found.effects[0]) < 0.02 * error or not 0 < alpha < 5 * self._alpha[0]:
                break
            values["price_taste"] = alpha
        return float(alpha), float(error), regression.strength(terms[:, 0], terms[:, :0])

    def second_opinion(self) -> Check:
        alpha, _ = self._alpha
        rows = self.inputs.instrumented([])
        rests = f"The answer rests on {self.inputs.pricing}, which instruments could not test"
        units = len(rows.matrix) if rows.clusters is None else len(np.unique(rows.clusters))
        if len(rows.names) == rows.own or units < 3 * len(rows.names):
            why = "there are none" if len(rows.names) == rows.own else "the data are too few"
            return Check("second opinion", True, math.nan, f"{rests}: {why}.", caution=True)
        theirs, error, strength = self._by_instruments(rows.regression())
        both = (
            f"The likelihood puts α at {alpha:.3g}. Instruments put it at {theirs:.3g} ± "
            f"{error:.2g}, with a first-stage F of {strength:.0f}. They are {rows.source}."
        )
        if strength < _WEAK:
            said = f"{rests}: they are weak. {both}"
            return Check("second opinion", True, theirs, said, _BETTER, caution=True)
        if abs(theirs - alpha) > max(_APART * error, _MATTERS * alpha):
            said = f"{both} So doubt {self.inputs.pricing}, or the law of the shocks."
            return Check("second opinion", False, theirs, said, _MOMENTS)
        vague = bool(error > 0.15 * alpha)
        both += " That is too vague to confirm how prices are set." * vague
        return Check("second opinion", True, theirs, both, _BETTER * vague, caution=vague)

    def influence(self) -> Check:
        definition = self.definition
        data = self.definition.as_read
        sd = self._alpha[1]
        odd = _odd_rows(np.asarray(shocks_at(definition.program, self._centre, data)))
        if not len(odd):
            return _NO_ODD_ROW
        definition.require("This check", "separable")
        kept = np.setdiff1d(np.arange(len(data.slots)), odd)
        products, fewer = Listing.of(self.inputs.products.take(kept), self.inputs.agents, data)
        if len(products.markets) < self.inputs.rows:
            raise DataError("the odd rows are all the products of a market")
        outcome = "shares" if data.sales is None else "sales"
        amounts = data.rows(getattr(data, outcome))[kept]
        fewer = fewer._replace(**{outcome: padded(amounts, fewer.slots, fewer.arrays.sold.shape)})
        target = search.target_of(definition.program, definition.on(fewer).sites, fewer)
        mode = search.modes_of(target, products.markets, np.random.default_rng(0))[0]
        without = float(constrain(target, mode.position)["price_taste"])
        mend = 'Check those rows. If they are right, fit again with shocks="student".'
        return self._influence(odd, without, sd, _MOMENTS if data.student else mend)


class _OfMoments(_Inspection):
    """The shocks are taken as linear in the parameters about the mode, as a logit's are."""

    def all(self) -> dict[str, Callable[[], Check]]:
        checks = {
            "weak instruments": self.weak_instruments,
            "overidentification": self.overidentification,
            "influence": self.influence,
            "inelastic demand": self.inelastic_demand,
        }
        return (
            checks
            | ({"costs": self.costs} if self.inputs.reader.owned else {})
            | {"sense": self.sense}
        )

    @functools.cached_property
    def _linear(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The shocks, the terms of a regression that would explain them, and each term's site."""
        names = sorted((x.name for x in self.definition.sites), key=lambda x: x != "price_taste")
        self._alpha  # noqa: B018  (it refuses a program without one)
        program = self.definition.program
        data = self.definition.as_read
        mode = self._mode
        shocks, slopes = jax.device_get(shock_slopes(program, tuple(names), mode, data))
        sites = np.repeat(names, [slopes[name].shape[1] for name in names])
        terms = -np.hstack([slopes[name] for name in names])
        within = self.inputs.regression.within
        return within(shocks), within(terms), sites

    @functools.cached_property
    def _mode(self) -> Draws:
        return self.checks.sampling.start()

    def weak_instruments(self) -> Check:
        _, terms, sites = self._linear
        regression = self.inputs.regression
        endogenous = terms[:, np.isin(sites, ["price_taste", "nesting"])]
        labels = ["price", *(f"the share within {nest}" for nest in self.inputs.reader.nests)]
        strengths = [
            regression.strength(term, np.delete(endogenous, number, 1))
            for number, term in enumerate(endogenous.T)
        ]
        each = ", ".join(f"{f:.3g} for {x}" for x, f in zip(labels, strengths, strict=True))
        said = f"The first-stage F is {each}."
        least = min(strengths)
        if not least >= _WEAK:
            said += " Below 10, estimates lean to least squares and their intervals are too narrow."
            return Check("weak instruments", False, least, said, _BETTER)
        clusters = regression.rows.clusters
        count = math.inf if clusters is None else len(np.unique(clusters))
        few = count < max(_FEWEST_CLUSTERS, 3 * len(regression.rows.names))
        said += f" But {count} clusters are few, so the intervals may be too narrow." * few
        return Check("weak instruments", True, least, said, caution=few)

    def overidentification(self) -> Check:
        shocks, terms, _ = self._linear
        regression = self.inputs.regression
        name = "overidentification"
        whole = regression.estimate(shocks, terms)
        rows = regression.rows
        alpha, sd = self._alpha
        if whole.spare < 1:
            return Check(
                name, True, math.nan, "There is no spare instrument to test the rest with."
            )
        chance = scipy.stats.chi2.sf(whole.hansen, whole.spare)
        said = f"Hansen's J is {whole.hansen:.3g} on {whole.spare} degrees of freedom"
        said += f" (p = {chance:.2g})."
        if chance > 0.01:
            return Check(name, True, whole.hansen, said)
        changes = {
            rows.names[k]: regression.estimate(shocks, terms, k).effects[0] - whole.effects[0]
            for k in range(rows.own, len(rows.names))
        }
        worst = max(changes, key=lambda instrument: abs(changes[instrument]))
        said += (
            " So the instruments disagree, or the model leaves something out, and the intervals "
            f"understate the doubt. Leaving out one instrument moves α from {alpha:.3g} at most to "
            f"{alpha + changes[worst]:.3g}, without '{worst}'."
        )
        passed = not self._matters(changes[worst], sd)
        remedy = (
            "Keep only `instruments` that you can defend, or add `absorb`, `nests` or `clusters`."
        )
        return Check(name, passed, whole.hansen, said, remedy, caution=passed)

    def influence(self) -> Check:
        shocks, terms, _ = self._linear
        regression = self.inputs.regression
        log_price = regression.within(np.log(self.inputs.products.prices))
        unexplained = log_price - regression.basis @ (regression.basis.T @ log_price)
        odd = _odd_rows(np.column_stack([shocks, unexplained]))
        if not len(odd):
            return _NO_ODD_ROW
        kept = np.setdiff1d(np.arange(len(shocks)), odd)
        fewer = regression.rows.take(kept).regression()
        rest = fewer.estimate(fewer.within(shocks[kept]), fewer.within(terms[kept]))
        without = self._alpha[0] + rest.effects[0] - regression.estimate(shocks, terms).effects[0]
        remedy = "Check those rows, and correct them or leave them out with `where`."
        return self._influence(odd, without, rest.covariance[0, 0] ** 0.5, remedy)

    def _share_beyond(
        self, name: str, beyond: Callable[[np.ndarray], np.ndarray]
    ) -> tuple[float, float]:
        """The shares of products that are probably, and almost surely, beyond a bound."""
        chance = beyond(self._described[name]).mean(0)
        return float((chance > 0.5).mean()), float((chance > 0.95).mean())

    @functools.cached_property
    def _described(self) -> Draws:
        return self.checks.economics.overview(self.posterior)

    def inelastic_demand(self) -> Check:
        likely, sure = self._share_beyond("own_elasticities", lambda x: x > -1)
        said = f"Demand is inelastic for {likely:.1%} of products."
        if likely <= _MANY:
            return Check("inelastic demand", True, likely, said)
        said += " No firm that sets its own price would leave it there, so α is probably too small."
        remedy = 'Try stronger `instruments`, `nests`, or price="log".'
        passed = sure <= _MANY or not self.inputs.reader.owned
        return Check("inelastic demand", passed, likely, said, remedy, caution=passed)

    def costs(self) -> Check:
        self.definition.require("This check", "costs", "margins", "price_term")
        likely, sure = self._share_beyond("markups", lambda x: x >= 1)
        said = f"Under {self.inputs.pricing}, {likely:.1%} of marginal costs are not positive."
        if not sure and likely < _MANY / 5:
            return Check("costs", True, likely, said)
        said += " Markups, and the effects of a merger, are overstated for those products."
        remedy = 'Try price="log", stronger `instruments`, or less `conduct`.'
        return Check("costs", sure <= _MANY, likely, said, remedy, caution=sure <= _MANY)

    def _nest_faults(self) -> list[str]:
        """The prior keeps nesting within its bounds, so this works out where the data put it."""
        shocks, terms, sites = self._linear
        found = self.inputs.regression.estimate(shocks, terms)
        own = sites == "nesting"
        free = self._mode["nesting"] + found.effects[own]
        nests = self.inputs.reader.nests
        gaps = np.diff(np.eye(len(free) + 2), axis=0)  # 0 ≤ outer ≤ inner ≤ 1
        errors = np.sqrt(np.diag(gaps[:, 1:-1] @ found.covariance[own][:, own] @ gaps[:, 1:-1].T))
        if (gaps @ [0, *free, 1] > -np.maximum(_APART * errors, 0.02)).all():
            return []
        wish = " and ".join(f"{x:.2f} for {name}" for name, x in zip(nests, free, strict=True))
        return [
            f"The data would put nesting at {wish}. It must lie between 0 and 1, and be larger "
            "for the inner level, so the prior holds it back. Swap or drop `nests`."
        ]

    def sense(self) -> Check:
        base = self.checks.sense(self.posterior)
        faults = [] if base.passed else [base.meaning]
        upward = (np.median(self._described["own_elasticities"], 1) >= 0).mean()
        if upward > 0.025:
            faults.append(f"Demand slopes up with probability {upward:.0%}. {_BETTER}")
        if self.inputs.reader.nests:
            faults += self._nest_faults()
        said = " ".join(faults) or f"Demand slopes down. {base.meaning}"
        return Check("sense", not faults, base.figure, said)

"""`dz.Translog`."""

import contextlib
import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd

from demandzoo.models.common.errors import DataError, one_of
from demandzoo.models.common.formulas import Design, refuse_collinear
from demandzoo.models.common.gibbs import (
    USE_AUTO,
    log_prior_of,
    refuse_other_sites,
    refuse_unless_conjugate,
    same_site,
)
from demandzoo.models.common.limits import require_memory, within
from demandzoo.models.common.model import Priors
from demandzoo.models.common.modes import Mode, constrain
from demandzoo.models.common.nuts import Nuts
from demandzoo.models.common.priors import Prior
from demandzoo.models.common.programs import (
    Program,
    Values,
    log_joint,
    recorded,
    site_log_prob,
    trace_at,
    unconstrain,
)
from demandzoo.models.common.results import Draws
from demandzoo.models.common.sampler import Plan, Sampler
from demandzoo.models.common.tables import Names, Source, Table, names_in
from demandzoo.models.common.target import Target
from demandzoo.models.translog import coordinates
from demandzoo.models.translog.data import (
    Columns,
    Survey,
    data_warnings,
    inelastic_goods,
    typical_of,
    zeros_of,
)
from demandzoo.models.translog.distribution import BudgetShares
from demandzoo.models.translog.gibbs import FAMILIES, Gibbs
from demandzoo.models.translog.nuts import NutsWithGaps, holding, settle
from demandzoo.models.translog.program import translog
from demandzoo.models.translog.questions import Questions


class Translog(Questions):
    """Translog demand with zero purchases (Millimet and Tchernis 2008).

    With x = log(price/budget), and z the log gap between the market price and the virtual price
    of each unbought good, budget shares s satisfy

        s·D = alpha + effect·demographics + beta·(x − z) + error,    D = 1 + e'·beta·(x − z).

    The linear form has D = 1. The default priors are weak normals on the coefficients at mean
    prices, and an inverse Wishart on the scale of the shares. They treat all goods alike.

    >>> import demandzoo as dz
    >>> survey = dz.simulate("linear-1", seed=0).households
    >>> shares, prices = "s1,s2,s3,s4,s5,s6", "p1,p2,p3,p4,p5,p6"
    >>> model = dz.Translog(survey, shares=shares, prices=prices, budget="budget")

    Args:
        households: One row a household.
        shares: The columns of budget shares, as fractions or in per cent.
        spending: The columns of spending, in place of `shares`.
        prices: The columns of prices, in the same order.
        budget: The column of total spending. It defaults to the sum of `spending`; with `shares`
            and no budget, prices are taken as already divided by it.
        log_prices: Prices and budget are logarithms already.
        goods: Labels for the goods. They default to the names of the share or spending columns.
        demographics: A formula for what shifts alpha.
        form: "linear" or "nonlinear".
        coherency: "local" imposes curvature at the observed rows, and "global" everywhere.
        corners: "virtual-prices", or "tobit" for goods whose demand is inelastic.
        fill_prices: A grouping column. A missing price for an unbought good is filled with its
            group's geometric mean.
        where: Keep the rows that match, such as "year == 2022".
        priors: "paper", or priors by site name.
        program: An edited copy of the model function.
    """

    name = "translog"
    outcomes = ("shares",)
    default_program = staticmethod(translog)

    def __init__(
        self,
        households: Source,
        *,
        shares: Names | None = None,
        spending: Names | None = None,
        prices: Names,
        budget: str | None = None,
        log_prices: bool = False,
        goods: Names | None = None,
        demographics: str | None = None,
        form: str = "linear",
        coherency: str = "local",
        corners: str = "virtual-prices",
        fill_prices: str | None = None,
        where: str | None = None,
        priors: Priors = None,
        program: Program | None = None,
    ) -> None:
        one_of("form", form, ("linear", "nonlinear"))
        one_of("coherency", coherency, ("local", "global"))
        one_of("corners", corners, ("virtual-prices", "tobit"))
        if corners == "tobit" and (form, coherency) != ("linear", "local"):
            raise DataError(
                'corners="tobit" has the linear form and imposes no coherency. '
                "Leave `form` and `coherency` out."
            )
        if (shares is None) == (spending is None):
            raise DataError("Give the goods' columns as `shares` or as `spending`, and not both.")
        amounts = names_in(spending if shares is None else shares)
        labels = amounts if goods is None else list(map(str, names_in(goods)))
        columns = Columns(
            amounts, spending is None, names_in(prices), budget, log_prices, fill_prices
        )
        sizes = {
            len(amounts),
            len(set(amounts)),
            len(labels),
            len(set(labels)),
            len(columns.prices),
        }
        if len(sizes) > 1 or len(amounts) < 2:
            raise DataError(
                f"There are {len(amounts)} columns of amounts, {len(columns.prices)} of prices and "
                f"{len(labels)} labels. Give two or more distinct goods, with one of each."
            )

        within("goods", len(amounts), "The model", "Group the goods into fewer.")
        whole = Table.open(households, "households")
        notes = whole.problems.notes
        table = whole.where(where, notes)
        bought = columns.read_amounts(table)
        log_budget = columns.read_budget(table, bought)
        x = columns.read_prices(table, bought, notes) - log_budget[:, None]
        fractions = columns.shares_of(table, bought, log_budget, notes)
        self._design, matrix = Design.learn(demographics, "demographics", table, intercept=True)
        refuse_collinear(matrix, self._design.names, "demographics", table)
        table.problems.raise_any()

        require_memory(4 * len(table) * len(labels) ** 2, "This survey", "Fit a sample of it.")
        typical = typical_of(fractions, x, matrix[:, 1:])
        standard = (matrix[:, 1:] - typical.demographics) / typical.demographic_sd
        flags = form == "linear", corners == "tobit", coherency == "local"
        data = Survey(
            fractions, x - typical.log_prices, standard, zeros_of(fractions), typical, *flags
        )
        self._columns, self._table, self._budget = columns, table, np.exp(log_budget)
        self._goods = pd.Index(labels, name="good")
        square = {"good": labels, "other_good": labels}
        super().__init__(
            data,
            tables={"households": whole.frame},
            options={
                "shares": amounts if spending is None else None,
                "spending": amounts if shares is None else None,
                "prices": columns.prices,
                "budget": budget,
                "log_prices": log_prices,
                "goods": labels,
                "demographics": demographics,
                "form": form,
                "coherency": coherency,
                "corners": corners,
                "fill_prices": fill_prices,
                "where": where,
            },
            axes={
                "alpha": {"good": labels},
                "beta": square,
                "effect": {"good": labels, "demographic": self._design.names[1:]},
                "error_sd": {"good": labels},
                "error_corr": square,
            },
            warnings=notes + data_warnings(data, labels),
            priors=priors,
            program=program,
        )

    def describe(self) -> str:
        shares, options = self.data.shares, self.options
        table = pd.DataFrame(
            {"mean share": shares.mean(0), "zeros": (shares == 0).mean(0)}, self._goods
        )
        kind = "tobit corners" if self.data.tobit else f"{options['coherency']} coherency"
        return (
            f"Translog demand, {options['form']} form, {kind}: {len(shares):,} households, "
            f"{(shares == 0).any(1).mean():.0%} with a zero.\n"
            f"{table.rename_axis(None).to_string(float_format='{:.3f}'.format)}\n"
            f"Demographics: {', '.join(self._design.names[1:]) or 'none'}."
        )

    def parameters(self, draws: Values) -> dict[str, np.ndarray]:
        found = super().parameters(
            {k: x for k, x in draws.items() if not k.startswith("centred_") and k != "gap"}
        )
        for place, one in enumerate(self._goods):
            for other in self._goods[:place]:
                found.pop(f"beta[{one},{other}]", None)
            # With two goods the errors are opposite, so their correlation is no parameter.
            for other in self._goods[: place + 1 if len(self._goods) > 2 else 2]:
                found.pop(f"error_corr[{one},{other}]", None)
        return found

    def review(self, posterior: Draws) -> list[str]:
        found = super().review(posterior)
        if "beta" in posterior:  # the user's D, at mean prices
            total = 1 + posterior["beta"].sum(1) @ self.data.typical.log_prices
            if total.min() <= 0 or total.max() > 5 * total.min():
                found.append(
                    "The non-linear form fixes its scale where each price equals the budget, far "
                    "from these data. So alpha, beta and error_sd share a poorly known factor. "
                    "Elasticities do not. To avoid it, divide each price/budget by its mean."
                )
        return found

    def _others(self, households: Source | None) -> tuple[Table, Survey, np.ndarray]:
        if households is None:
            return self._table, self.data, self._budget
        table, typical = self._table.beside(households, "households"), self.data.typical
        log_budget = self._columns.read_budget(table, None)
        x = self._columns.read_prices(table, None, []) - log_budget[:, None]
        standard = (
            self._design.matrix(table)[:, 1:] - typical.demographics
        ) / typical.demographic_sd
        table.problems.raise_any()
        data = self.data._replace(log_prices=x - typical.log_prices, demographics=standard)
        return table, data, np.exp(log_budget)

    @property
    def rows(self) -> int:
        return len(self._data.log_prices)

    @staticmethod
    def _generate(program: Program, _: Values, key: Any, blank: Any) -> tuple[Values, Any]:
        prior_key, error_key = jax.random.split(key)
        trace = trace_at(program, blank, {}, prior_key)
        choice, coherent = trace["shares"]["fn"].choice(error_key)
        allowed = coherent & jnp.isfinite(log_joint(trace, without=["shares"]))
        return recorded(trace) | {"shares": choice.shares}, allowed

    def _data_with(self, drawn: Values, rng: np.random.Generator) -> Any:
        shares, small = drawn["shares"], self.rows <= 100
        if not shares.any(0).all() or (small and (shares == 0).sum() != len(self.data.zeros.row)):
            return None  # small surveys keep one count of zeros, so that they share a compilation
        return self.data._replace(shares=shares, zeros=zeros_of(shares, padded=small))

    def _replica(self, data: Any) -> Any:
        other = super()._replica(data)
        zeros = data.zeros.row.shape
        other._sites = tuple(
            site._replace(shape=zeros, free_shape=zeros) if site.name == "gap" else site
            for site in self._sites
        )
        return other

    def _paper_priors(self) -> Mapping[str, Prior]:
        """The paper names its families and gives no values. These are diffuse members of them."""
        size = len(self._goods) - 1
        normal = dict.fromkeys(
            ("centred_alpha", "centred_effect", "centred_beta"), dist.Normal(0.0, 10.0)
        )
        return normal | {"centred_covariance": dist.InverseWishart(size + 0.0, 1e-4 * np.eye(size))}

    @functools.cached_property
    def _gaps_are_standard(self) -> bool:
        """Whether the gaps enter an edited program only through the built-in density."""
        if not self.edited and not (isinstance(self.priors, dict) and "gap" in self.priors):
            return True
        values = self._probe()
        if "gap" not in values:
            return False
        trace, other = self._trace(values), self._trace(values | {"gap": 2 * values["gap"]})
        law = trace.get("shares", {}).get("fn")
        if type(law) is not BudgetShares:
            return False
        intercept, beta, covariance = other["shares"]["fn"].system[:3]
        rebuilt = BudgetShares(intercept, beta, covariance, self.data, values["gap"])
        rest = [
            name for name, site in trace.items() if site["type"] == "sample" and name != "shares"
        ]
        return same_site(
            trace["shares"], {"fn": rebuilt, "value": self.data.shares, "scale": None}
        ) and all(
            np.allclose(site_log_prob(trace[name]), site_log_prob(other[name])) for name in rest
        )

    @functools.cached_property
    def _has_paper_likelihood(self) -> bool:
        if not self.edited or not self._gaps_are_standard:
            return self._gaps_are_standard
        values = self._probe()
        start = coordinates.start(self.data, np.random.default_rng(0))
        if any(np.shape(values.get(name, 0.0)) != value.shape for name, value in start.items()):
            return False
        return same_site(
            *(trace_at(f, self.data, values)["shares"] for f in (self.program, translog))
        )

    def _settle(self, rng: np.random.Generator, spread: float) -> tuple[Target, Mode]:
        """The posterior given the gaps, near a mode."""
        data = self.data
        values = coordinates.start(data, rng, spread)
        real = {site.name for site in self._sites if site.support == "real"}
        definite = (
            "centred_beta" in real
            and self._has_paper_likelihood
            and coordinates.must_be_definite(data)
        )
        place = coordinates.definite if definite else coordinates.plain
        held = values["gap"] * np.asarray(coordinates.shares_per_gap(values, data))[data.zeros.good]
        target = holding(Target(self.program, self._sites, place, data, {}, hidden=("gap",)), held)
        free = unconstrain(self.program, data, values)
        if not definite:
            return settle(target, target.join(free), rng, self._gaps_are_standard)
        for _ in range(2):  # the second time, in the order that the first one found
            free["centred_beta"], order = coordinates.definite_start(values["centred_beta"], data)
            target = dataclasses.replace(target, tuning=target.tuning | {"order": order})
            target, mode = settle(target, target.join(free), rng, redrawing=True)
            free, values = target.split(mode.position), constrain(target, mode.position)
        return target, mode

    def _search(self, rng: np.random.Generator) -> tuple[Target, list[Mode]]:
        """All sites in one vector, with the log gaps last."""
        target, mode = self._settle(rng, 0.3)
        sites = tuple(sorted(self._sites, key=lambda site: site.name == "gap"))
        tuning = {name: value for name, value in target.tuning.items() if name != "held"}
        whole = dataclasses.replace(target, sites=sites, tuning=tuning)
        position = np.append(mode.position, np.log(target.tuning["held"]))[: whole.size]
        return whole, [mode._replace(position=position)]

    def _search_warnings(self) -> list[str]:
        return []

    def _nuts(self, rng: np.random.Generator) -> Sampler:
        if self._gaps_are_standard:
            # Data that contradict the model give it a mode for each ranking of the goods' effects.
            spreads = [1.5] * 4 if inelastic_goods(self.data, list(self._goods)) else [0.3] * 2
            return NutsWithGaps.around([self._settle(rng, spread) for spread in spreads], rng)
        target, [mode] = self._found
        return Nuts(target, mode.position, mode.root, np.zeros((1, target.size)))

    def _gibbs(self, rng: np.random.Generator, **options: Any) -> Gibbs:
        starts = [coordinates.start(self.data, rng) for _ in range(8)]
        refuse_other_sites(self._sites, starts[0])
        if not self._has_paper_likelihood:
            raise DataError(
                f"sampler='gibbs' cannot follow a change to the site 'shares'. {USE_AUTO}"
            )
        stacked = jax.tree.map(lambda *values: np.stack(values), *starts)
        if self.edited or self.priors:
            families = {name: family for name, family in FAMILIES.items() if name in stacked}
            points = stacked | {
                name: stacked[name] + rng.normal(0, 0.1, stacked[name].shape)
                for name in families
                if name != "centred_covariance"
            }
            log_prior = log_prior_of(self.program, self.data, ["shares", "gap"])
            refuse_unless_conjugate(log_prior, families, points)
        return Gibbs(Target(self.program, self._sites, None, self.data, {}), stacked)

    def _auto(self, rng: np.random.Generator) -> Plan:
        if not inelastic_goods(self.data, list(self._goods)):
            with contextlib.suppress(DataError):  # a program that Gibbs refuses goes to NUTS
                return Plan(self._gibbs(rng), [], lambda: self._nuts(rng))
        return Plan(self._nuts(rng), [])

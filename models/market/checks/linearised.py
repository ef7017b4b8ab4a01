"""A fit from instruments, taken as linear in its parameters about the mode, as a logit is."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from demandzoo.models.answers.results import Draws
from demandzoo.models.market.checks.inspection import require_finite
from demandzoo.models.market.definition import MarketDefinition
from demandzoo.models.market.inputs.data import Evidence
from demandzoo.models.market.inputs.regression import Estimate, Regression, gmm, joint_covariance
from demandzoo.models.market.posterior.moments import shock_derivatives


class Equation(NamedTuple):
    """One equation's shocks as a regression, net of any absorbed effects."""

    shocks: np.ndarray
    terms: np.ndarray  # [row, parameter], with α first
    sites: np.ndarray  # each parameter's

    def on_rows(self, rows: np.ndarray, regression: Regression) -> "Equation":
        """`regression` is that of these rows alone."""
        shocks, terms = (regression.within(x[rows]) for x in (self.shocks, self.terms))
        return Equation(shocks, terms, self.sites)

    def after(self, step: np.ndarray) -> "Equation":
        """Once the parameters have moved by `step`."""
        return self._replace(shocks=self.shocks - self.terms @ step)


def equations_at(mode: Draws, definition: MarketDefinition) -> list[Equation]:
    """Demand's, and then any of cost."""
    others = [site.name for site in definition.sites if site.name != "price_taste"]
    names = ("price_taste", *others)
    shocks, derivatives = shock_derivatives(definition.program, names, mode, definition.padded)
    sites = np.repeat(names, [derivatives[name].shape[2] for name in names])
    terms = -np.concatenate([derivatives[name] for name in names], 2)
    require_finite("the shocks", shocks, terms)
    return [
        Equation(each.within(shocks[:, number]), each.within(terms[:, number]), sites)
        for number, each in enumerate(definition.inputs.regressions)
    ]


class System(NamedTuple):
    """All that the fit weighs: the moments of demand, then any of cost, then any evidence."""

    moments: np.ndarray
    jacobian: np.ndarray  # [moment, parameter]
    covariance: np.ndarray

    @classmethod
    def of(cls, equations: list[Equation], regressions: list[Regression]) -> "System":
        pairs = list(zip(regressions, equations, strict=True))
        return cls(
            np.concatenate([each.basis.T @ equation.shocks for each, equation in pairs]),
            np.vstack([each.basis.T @ equation.terms for each, equation in pairs]),
            joint_covariance(regressions, [equation.shocks for equation in equations]),
        )

    def with_evidence(
        self, evidence: Evidence, posterior: Draws, mode: Draws, sites: np.ndarray
    ) -> "System":
        """The figures' slopes come from their regression on the posterior's draws."""
        figures = posterior["fitted_evidence"]
        steps = [(posterior[x] - mode[x]).reshape(len(figures), -1) for x in dict.fromkeys(sites)]
        regressors = np.column_stack([np.ones(len(figures)), *steps])
        at_mode, *slopes = np.linalg.lstsq(regressors, figures, rcond=None)[0]
        return System(
            np.append(self.moments, evidence.value - at_mode),
            np.vstack([self.jacobian, np.transpose(slopes)]),
            block_diag(self.covariance, np.diag(evidence.sd**2)),
        )

    def estimate(self, freed: np.ndarray | None = None) -> Estimate:
        """The moments need not hold along the columns of `freed`, which may be cut short."""
        jacobian = self.jacobian
        if freed is not None:
            whole = np.pad(freed, ((0, len(jacobian) - len(freed)), (0, 0)))
            jacobian = np.hstack([jacobian, whole])
        return gmm(self.moments, jacobian, np.linalg.cholesky(self.covariance))

"""The two distributions of taste: a normal, and a mixture of normals with a share of empty homes.

Samplers, checks and questions call a `Heterogeneity`, and do not ask which one it is. The priors
are in `program`, and the density is in `distribution`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy.special import logsumexp

from demandzoo.models.answers.results import Draws
from demandzoo.models.block_rate.inputs.data import DEFAULT_COMPONENTS, MIXTURE_SITES, BillData


class SamplerSettings(NamedTuple):
    sampler: str  # the first that `auto` tries
    few_bills: int  # up to this many, a cross-section goes straight to NUTS
    nuts_options: Mapping[str, Any]
    pads_bills: bool  # whether to pad the bills to a common size, which shares compilations
    expects_outliers: bool  # whether rough fits, which set the coordinates, should resist them
    modes_differ_in: str | None  # the site that tells rival modes apart. None is for any site
    check_starts: int  # how many starting values a check's search for the mode tries
    panel_starts: int  # how many a panel's sampler tries
    panel_check_starts: int


class Remedies(NamedTuple):
    """What the checks advise."""

    components: int  # of the more flexible model that the check of shape compares with
    wrong_shape: str
    true_outliers: str  # for influential bills that turn out to be right. It may be empty
    too_elastic: str


class Heterogeneity(ABC):
    """What depends on the distribution of taste, outside the program."""

    settings: SamplerSettings
    remedies: Remedies
    has_empty_homes: bool  # whether a reading of zero has its own probability
    unchecked_priors: tuple[str, ...]  # sites that the check of priors leaves out
    beyond_the_paper: tuple[str, ...]  # how a refusal of the paper's sampler names this option

    def occupied(self, use: np.ndarray) -> np.ndarray:
        """Which readings are taken to measure demand, and not to mark an empty home."""
        return (use > 0) | (not self.has_empty_homes)

    @abstractmethod
    def starting_values(self, data: BillData) -> Iterator[dict[str, Any]]:
        """Where searches for the mode start, in the unconstrained values of `coordinates`."""

    @abstractmethod
    def representative(self, draws: Draws) -> dict[str, Any]:
        """One value of each site that is typical of these draws."""

    @abstractmethod
    def plug_in_log_likelihood(
        self, by_draw: np.ndarray, at_mean: Callable[[], np.ndarray]
    ) -> np.ndarray:
        """Each bill's log likelihood at a point estimate, for DIC.

        `by_draw` is the log likelihood as [draw, bill]. `at_mean` computes it at the posterior
        mean of the parameters.
        """


class _Normal(Heterogeneity):
    settings = SamplerSettings(
        sampler="independence",
        few_bills=0,
        nuts_options={},
        pads_bills=True,
        expects_outliers=False,
        modes_differ_in=None,
        check_starts=4,
        panel_starts=6,
        panel_check_starts=3,
    )
    remedies = Remedies(
        components=DEFAULT_COMPONENTS,
        wrong_shape='Fit again with heterogeneity="mixture".',
        true_outliers='If they are right, fit again with heterogeneity="mixture".',
        too_elastic='Fit again with heterogeneity="mixture".',
    )
    has_empty_homes = False
    unchecked_priors = ()
    beyond_the_paper = ()

    def starting_values(self, data: BillData) -> Iterator[dict[str, Any]]:
        """From inelastic to very elastic, with the variance split both ways."""
        for price_elasticity, noise, heterogeneity in (
            (-0.5, 0.7, 0.7),
            (-1.5, 0.9, 0.4),
            (-3.0, 0.3, 2.0),
            (-0.1, 0.3, 0.9),
            (-1.0, 0.15, 1.2),
            (-4.0, 0.8, 1.0),
        ):
            yield {
                "price_elasticity": price_elasticity,
                "noise_sd": np.log(np.hypot(noise, heterogeneity) * data.typical.spread),
                "heterogeneity_sd": np.log(heterogeneity / noise),
            }

    def representative(self, draws: Draws) -> dict[str, Any]:
        return {name: x.mean(0) for name, x in draws.items()}

    def plug_in_log_likelihood(
        self, by_draw: np.ndarray, at_mean: Callable[[], np.ndarray]
    ) -> np.ndarray:
        return at_mean()


class _Mixture(Heterogeneity):
    """Its components swap labels between draws, so means of their sites describe no mixture."""

    settings = SamplerSettings(
        sampler="guided",
        few_bills=150,  # the exact gradient is then about as cheap as an emulated one
        nuts_options={"accept": 0.97},
        pads_bills=False,
        expects_outliers=True,
        modes_differ_in="price_elasticity",  # spare components have many modes that do not matter
        check_starts=2,
        panel_starts=2,
        panel_check_starts=1,
    )
    has_empty_homes = True
    # A table with no zeros presses `zero_share` against its bound, which is no fault.
    unchecked_priors = ("zero_share", "heterogeneity_sd", *MIXTURE_SITES)
    beyond_the_paper = ("`heterogeneity`",)

    def __init__(self, components: int) -> None:
        self.components = components
        self.remedies = Remedies(
            components=components + 2,
            wrong_shape=f"Fit again with components={components + 2}.",
            true_outliers="",
            too_elastic="Check the tariffs' units.",
        )

    def starting_values(self, data: BillData) -> Iterator[dict[str, Any]]:
        """A main component with others below and above it, at moderate elasticities."""
        spread = data.typical.spread
        zeros = (data.quantity == 0).sum()
        for price_elasticity, other_means in (
            (-0.5, [-2.5, 0.8, -0.8]),
            (-0.15, [-1, -3, 2]),
            (-1.2, [1, -1.5, -3.5]),
        ):
            yield {
                "price_elasticity": price_elasticity,
                "zero_share": np.log((zeros + 1) / (len(data.quantity) - zeros)),
                "component_weight": -2.0,
                "component_mean": spread
                * np.append(0, np.resize(other_means, self.components - 1)),
                "component_sd": np.log(spread * np.linspace(0.4, 0.7, self.components)),
                "noise_sd": np.log(0.7 * spread),
                "heterogeneity_sd": 0.5,
            }

    def representative(self, draws: Draws) -> dict[str, Any]:
        return {name: x[0] for name, x in draws.items()}

    def plug_in_log_likelihood(
        self, by_draw: np.ndarray, at_mean: Callable[[], np.ndarray]
    ) -> np.ndarray:
        """The log of the posterior mean density, which does not depend on the labels."""
        return logsumexp(by_draw, 0) - np.log(len(by_draw))


def heterogeneity_of(data: BillData) -> Heterogeneity:
    return _Normal() if data.components is None else _Mixture(len(data.components))

"""Whether demand that no coherency restricts could come from a consumer who maximises utility."""

import jax
import numpy as np
import scipy  # its `stats` loads on first use
from jaxtyping import Array, PRNGKeyArray

from demandzoo.kernels.trees import Values
from demandzoo.models.answers.checks import Check
from demandzoo.models.answers.results import Draws, spaced
from demandzoo.models.common.programs import Program, each_draw
from demandzoo.models.common.surveys.checks.replicates import MATTERS
from demandzoo.models.translog import claims
from demandzoo.models.translog.definition import TranslogDefinition
from demandzoo.models.translog.distribution import distribution_at
from demandzoo.models.translog.inputs.data import Survey

_ALARMS = 0.01  # the chance of a false one, where concavity only just holds


def _beta(program: Program, values: Values, _: PRNGKeyArray, blank: Survey) -> Array:
    return distribution_at(program, blank, values).system.beta


def concavity(definition: TranslogDefinition, posterior: Draws) -> Check:
    """The Slutsky matrix at the shares of total spending, which coherency="mean" restricts.

    Its figure is the largest compensated own-price elasticity of any bundle of goods.
    """
    definition.claims.require(claims.PRICES_ACT_THROUGH_BETA, "It")
    shares = definition.inputs.aggregate_shares
    chosen = spaced(posterior, 200)
    beta = np.asarray(
        each_draw(_beta, definition.program, chosen, jax.random.key(0), definition.blank)
    )
    beta = beta.reshape(len(beta), -1, *beta.shape[-2:])  # with an axis of groups
    slutsky = (beta + beta.mT) / 2 + np.outer(shares, shares) - np.diag(shares)
    root = np.sqrt(shares)
    # A rise in all prices changes nothing, so that direction is put out of the way.
    scaled = slutsky / np.outer(root, root) - 100 * np.outer(root, root)
    chance = (np.linalg.eigvalsh(scaled).max((1, 2)) > 0).mean()
    # A wide posterior puts some bundle above zero in every draw, so one bundle is judged in all.
    sizes, bundles = np.linalg.eigh(scaled.mean(0))
    group = sizes[:, -1].argmax()
    bundle = bundles[group, :, -1]
    elasticity = bundle @ scaled[:, group] @ bundle
    figure = elasticity.mean()
    if chance < 0.95:
        meaning = f"The cost function is concave at the mean shares in {1 - chance:.0%} of draws."
        return Check("concavity", True, figure, meaning)
    good = definition.inputs.goods[np.abs(bundle).argmax()]
    meaning = (
        f"The cost function is not concave at the mean shares, in {chance:.0%} of draws. A bundle "
        f"that is mostly {good} has a compensated elasticity of {figure:+.2f} ± "
        f"{elasticity.std():.2f}, so a tax on it may seem to have a negative deadweight loss."
    )
    least_z = scipy.stats.chi.isf(_ALARMS, len(shares) - 1)  # the bundle is the worst of many
    passed = figure < max(MATTERS, least_z * elasticity.std())
    return Check("concavity", passed, figure, meaning, 'Fit again with coherency="mean".', passed)

"""Where the sampler of a one-index translog starts."""

import numpy as np
from scipy.special import ndtri

from demandzoo.models.answers.results import Draws
from demandzoo.models.common.surveys.from_a_guess import FromAGuess
from demandzoo.models.translog.definition import TranslogDefinition


class OneIndexSampling(FromAGuess):
    definition: TranslogDefinition

    def guess(self) -> Draws:
        """Each good as a tobit of its own, from its rate of zeros and its buyers' shares."""
        shares = self.definition.data.shares
        layout = self.definition.data.one_index
        assert layout is not None
        typical = layout.buyers_share
        buyers = ((shares > 0).sum(0) + 0.5) / (len(shares) + 1)
        quartiles = np.percentile(shares, [25, 75], axis=0)
        is_common = buyers > 0.75
        scale = np.where(is_common, np.ptp(quartiles, axis=0) / 1.35 + 1e-3 * typical, typical)
        alpha = np.where(is_common, typical, scale * ndtri(buyers))
        for_each_group = (*self.definition.data.structure.group_shape, 1)
        return {
            "centred_alpha": layout.placing @ (alpha / typical),
            "slope": np.tile(typical, for_each_group),
            "taste_sd": np.tile(scale / typical, for_each_group),
        }

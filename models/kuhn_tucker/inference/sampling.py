"""Which sampler a Kuhn–Tucker model gets, and where it starts."""

import numpy as np
from scipy.special import logit

from demandzoo.models.answers.results import Draws
from demandzoo.models.common.surveys.from_a_guess import FromAGuess
from demandzoo.models.kuhn_tucker.definition import KuhnTuckerDefinition


class KuhnTuckerSampling(FromAGuess):
    definition: KuhnTuckerDefinition

    def guess(self) -> Draws:
        """Under Gumbel errors, the chance of buying a good is nearly logistic in its appeal."""
        data = self.definition.data
        scale = 0.7
        buyers = ((data.quantity > 0).sum(0) + 0.5) / (data.available.sum(0) + 1)
        groups = data.structure.group_shape
        scales = (len(buyers) + 1,) if data.scale_by_good else ()
        return {
            "outside_curvature": np.array(0.3),
            "error_scale": np.full((*groups, *scales), scale),
            "centred_appeal": np.tile(scale * logit(buyers), (*groups, 1)),
            "satiation": np.tile(data.typical.quantity, (*groups, 1)),
        }

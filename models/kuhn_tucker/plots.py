"""A Kuhn–Tucker fit, in plain words and in pictures."""

from demandzoo.models.common.surveys.plots import SurveyFitted, elasticity_matrix, zeros
from demandzoo.models.common.surveys.plots import answer as answer


def example(fit: SurveyFitted) -> tuple[str, dict[str, object]]:
    """A question for `demandzoo demo`, and the counterfactual's keywords."""
    good = fit.model.inputs.goods[0]
    return f"What if {good} were closed?", {"close": [good]}


PICTURES = (elasticity_matrix, zeros)

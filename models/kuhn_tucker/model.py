"""`dz.KuhnTucker`."""

from demandzoo.models.common.model import Model, Parts, reading
from demandzoo.models.kuhn_tucker.checks.suite import KuhnTuckerChecks
from demandzoo.models.kuhn_tucker.definition import KuhnTuckerDefinition
from demandzoo.models.kuhn_tucker.inference.sampling import KuhnTuckerSampling
from demandzoo.models.kuhn_tucker.inputs.arguments import KuhnTuckerInputs
from demandzoo.models.kuhn_tucker.program import kuhn_tucker
from demandzoo.models.kuhn_tucker.questions.over_draws import KuhnTuckerEconomics


class KuhnTucker(Model):
    """Kuhn–Tucker demand with many zeros, also known as MDCEV (Bhat 2008).

    A household chooses quantities q ≥ 0, and spends the rest r of its budget on an outside good, so
    as to maximise

        r^outside_curvature/outside_curvature + Σ satiation·ψ·log(1 + q/satiation).

    For each good, log ψ = appeal + effect·covariates, plus the good's error less the outside
    good's. The default priors are weak, and do not depend on the units of the data.

    >>> import demandzoo as dz
    >>> trips = dz.simulate("recreation", seed=0).purchases
    >>> model = dz.KuhnTucker(trips, covariates="quality + urban")
    """

    name = "kuhn-tucker"
    outcomes = ("quantity",)
    default_program = staticmethod(kuhn_tucker)
    parts = Parts(
        kuhn_tucker,
        KuhnTuckerDefinition,
        KuhnTuckerSampling,
        KuhnTuckerEconomics,
        KuhnTuckerChecks,
    )
    __init__ = reading(KuhnTuckerInputs)

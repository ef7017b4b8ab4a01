"""`dz.Translog`."""

from demandzoo.models.common.inputs import Inputs
from demandzoo.models.common.model import Model, Parts, reading
from demandzoo.models.translog.checks.one_index import OneIndexChecks
from demandzoo.models.translog.checks.suite import TranslogChecks
from demandzoo.models.translog.definition import TranslogDefinition
from demandzoo.models.translog.inference.one_index import OneIndexSampling
from demandzoo.models.translog.inference.sampling import TranslogSampling
from demandzoo.models.translog.inputs.arguments import TranslogInputs
from demandzoo.models.translog.program import translog
from demandzoo.models.translog.questions.over_draws import TranslogEconomics


class Translog(Model):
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
    """

    name = "translog"
    outcomes = ("shares",)
    default_program = staticmethod(translog)
    parts = Parts(translog, TranslogDefinition, TranslogSampling, TranslogEconomics, TranslogChecks)
    __init__ = reading(TranslogInputs)

    def _parts_for(self, inputs: Inputs) -> Parts:
        if inputs.data.one_index is None:
            return self.parts
        return self.parts._replace(sampling=OneIndexSampling, checks=OneIndexChecks)

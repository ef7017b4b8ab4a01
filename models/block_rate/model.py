"""`dz.BlockRate`."""

from demandzoo.models.block_rate.checks.suite import BlockRateChecks
from demandzoo.models.block_rate.definition import BlockRateDefinition
from demandzoo.models.block_rate.economics import BlockRateEconomics
from demandzoo.models.block_rate.inference.sampling import BlockRateSampling
from demandzoo.models.block_rate.inputs.arguments import BlockRateInputs
from demandzoo.models.block_rate.program import block_rate
from demandzoo.models.common.model import Model, Parts, reading


class BlockRate(Model):
    """Demand under increasing block rates (Miyawaki, Omori and Hibiki 2010).

    In block k, with price P_k and virtual income Q_k, conditional log demand is

        m_k = price_elasticity·log P_k + income_elasticity·log Q_k + effect'z,

    and log use is max_k min(m_k + v, log upper_k) + u, where v is normal with `heterogeneity_sd`
    and u with `noise_sd`. By default the elasticities have N(0, 2²) and N(0, 1) priors, cut to
    the cone where m_k falls with k. The other priors follow the scale of the data.

    >>> import demandzoo as dz
    >>> tables = dz.simulate("two-block", seed=0)
    >>> model = dz.BlockRate(tables.households, tables.tariffs, covariates="z")
    """

    name = BlockRateInputs.name
    outcomes = ("quantity",)
    default_program = staticmethod(block_rate)
    parts = Parts(
        block_rate, BlockRateDefinition, BlockRateSampling, BlockRateEconomics, BlockRateChecks
    )
    __init__ = reading(BlockRateInputs)

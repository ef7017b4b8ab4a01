"""`dz.BlockRatePanel`."""

from demandzoo.models.block_rate.checks.suite import BlockRateChecks
from demandzoo.models.block_rate.panel.definition import PanelDefinition
from demandzoo.models.block_rate.panel.economics import PanelEconomics
from demandzoo.models.block_rate.panel.inference.sampling import PanelSampling
from demandzoo.models.block_rate.panel.inputs.arguments import BlockRatePanelInputs
from demandzoo.models.block_rate.panel.program import block_rate_panel
from demandzoo.models.common.model import Model, Parts, reading


class BlockRatePanel(Model):
    """Block-rate demand with household effects (Miyawaki, Omori and Hibiki, the panel paper).

    This is `dz.BlockRate`, where each household has its own effects for the terms of `varying`.
    The paper's M1 is the default; `effects="fixed"` gives M2, `choice="random"` M3, and both M4.
    The priors are those of `dz.BlockRate`, with a weak inverse Wishart for the random effects.

    >>> import demandzoo as dz
    >>> tables = dz.simulate("utility-panel", seed=0)
    >>> model = dz.BlockRatePanel(tables.households, tables.tariffs, covariates="summer")
    """

    name = BlockRatePanelInputs.name
    outcomes = ("quantity",)
    default_program = staticmethod(block_rate_panel)
    parts = Parts(block_rate_panel, PanelDefinition, PanelSampling, PanelEconomics, BlockRateChecks)
    __init__ = reading(BlockRatePanelInputs)

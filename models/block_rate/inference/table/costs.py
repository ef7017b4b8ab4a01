"""Whether a table pays. The costs are rough nanoseconds on one core, fitted to measurements."""

from demandzoo.kernels.block_rate.table import PANEL_NODES
from demandzoo.models.block_rate.inference.table.likelihood import Bills
from demandzoo.models.block_rate.inputs.data import BillData

LEAST_COST = 2_000_000  # of an evaluation. Below it, compiling a table takes longer than it saves


def direct_cost(data: BillData) -> float:
    """That of the program's own density, for one bill."""
    components = 1 if data.components is None else len(data.components)
    blocks = len(data.log_price)
    if data.perception is not None:
        exact, rounded = 200 * (blocks + 2), 800 * (blocks + 2)
    elif data.falls is not None:
        exact, rounded = 100 * blocks, 1000 * blocks
    else:
        exact, rounded = 15 * blocks, 120 * blocks
    return components * (exact if data.rounding is None else rounded)


def table_cost(data: BillData, integrating: bool) -> float:
    """That of a table for all these bills, and of reading it at one level or at a strip of them."""
    table = Bills.anywhere(data).table
    components = 1 if data.components is None else len(data.components)
    slabs, rows = table.cells.is_zero.shape
    nodes = PANEL_NODES * (len(table.edges) + len(data.log_upper))
    levels = len(table.levels)
    working_out = slabs * (3 * components * nodes * levels + rows * (15 * nodes + 30 * levels))
    return working_out + table.cells.rows.size * (60 if integrating else 15)


def table_pays(data: BillData, evaluations: int, integrating: bool) -> bool:
    """Whether it is at least twice as fast as so many evaluations of one bill's density."""
    direct = evaluations * direct_cost(data)
    return direct > LEAST_COST and direct > 2 * table_cost(data, integrating)

"""Applications on which swarm algorithms are often compared: power dispatch, solar cells and a neural network."""

from collections.abc import Callable

from ..base import BenchmarkProblem
from . import dispatch, network, solar_cell

BUILDERS: dict[str, Callable[..., BenchmarkProblem]] = {
    **dict.fromkeys(dispatch.POWER_SYSTEMS, dispatch.EconomicDispatchProblem),
    **dict.fromkeys(solar_cell.PROBLEM_SPECS, solar_cell.SolarCellProblem),
    "applications/parity_network": network.ParityNetworkProblem,
}

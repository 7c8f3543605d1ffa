"""RC01 to RC07: industrial chemical processes."""

from typing import Any, NamedTuple

import numpy as np

from ..base import Array
from .specification import (
    RealWorldOutputs,
    RealWorldProblemSpec,
    RealWorldVariable,
    create_numbered_variables,
    index_from_one,
)


def _compute_guarded_log(difference: Array) -> Array:
    """Return the logarithm of a temperature `difference`, with the reference implementation's guard for <= 0."""
    return np.log(np.abs(difference) + 1e-8)


def heat_exchangers_1(*columns: Array) -> RealWorldOutputs:
    x = index_from_one(columns)
    balances = [
        200 * x[1] * x[4] - x[3],
        200 * x[2] * x[6] - x[5],
        x[3] - 1e4 * (x[7] - 100),
        x[5] - 1e4 * (300 - x[7]),
        x[3] - 1e4 * (600 - x[8]),
        x[5] - 1e4 * (900 - x[9]),
        x[4] * (_compute_guarded_log(x[8] - 100) - _compute_guarded_log(600 - x[7])) - x[8] + x[7] + 500,
        x[6] * (_compute_guarded_log(x[9] - x[7]) - np.log(600)) - x[9] + x[7] + 600,
    ]
    return RealWorldOutputs(35 * (x[1] ** 0.6 + x[2] ** 0.6), equalities=balances)


def heat_exchangers_2(*columns: Array) -> RealWorldOutputs:
    x = index_from_one(columns)
    cost = (x[1] / (120 * x[4])) ** 0.6 + (x[2] / (80 * x[5])) ** 0.6 + (x[3] / (40 * x[6])) ** 0.6
    balances = [
        x[1] - 1e4 * (x[7] - 100),
        x[2] - 1e4 * (x[8] - x[7]),
        x[3] - 1e4 * (500 - x[8]),
        x[1] - 1e4 * (300 - x[9]),
        x[2] - 1e4 * (400 - x[10]),
        x[3] - 1e4 * (600 - x[11]),
        x[4] * (_compute_guarded_log(x[9] - 100) - _compute_guarded_log(300 - x[7])) - x[9] - x[7] + 400,
        x[5] * (_compute_guarded_log(x[10] - x[7]) - _compute_guarded_log(400 - x[8])) - x[10] + x[7] - x[8] + 400,
        x[6] * (_compute_guarded_log(x[11] - x[8]) - np.log(100)) - x[11] + x[8] + 100,
    ]
    return RealWorldOutputs(cost, equalities=balances)


def alkylation(
    feed: Array, acid: Array, product: Array, strength: Array, octane: Array, ratio: Array, performance: Array
) -> RealWorldOutputs:
    cost = 0.063 * product * octane - feed * (1.715 + 0.035 * ratio) - 4.0565 * product - 10 * acid
    inequalities = [
        feed * (0.0059553571 * ratio**2 - 0.1175625 * ratio - 1) + 0.88392857 * product,
        feed * (1.1088 + 0.1303533 * ratio - 0.0066033 * ratio**2) - product,
        6.66173269 * ratio**2 - 191.20592 * ratio + 172.39878 * octane - 56.596669 * strength - 10000,
        1.08702 * ratio - 0.03762 * ratio**2 + 0.32175 * strength - octane + 56.85075,
        product * strength * (0.006198 * performance - 1) + acid * (2462.3121 - 25.125634 * strength),
        product * strength * (161.18996 - performance) + acid * (5000 * strength - 489510),
        0.33 * performance - octane + 44.333333,
        0.022556 * octane - 0.007595 * performance - 1,
        0.00061 * product - 0.0005 * feed - 1,
        0.819672 * (feed + 1) - product,
        acid * (24500 - 250 * strength) - product * strength,
        acid * (1020.4082 * strength - 100000) + 1.2244898 * product * strength,
        6.25 * feed * (ratio + 1) - 7.625 * product - 100000,
        1.22 * product - feed * (ratio + 1) + 1,
    ]
    return RealWorldOutputs(cost, inequalities)


def reactor_network(a1: Array, a2: Array, b1: Array, b2: Array, volume1: Array, volume2: Array) -> RealWorldOutputs:
    rate_a = 0.09755988  # the rate constant of species A in the first reactor
    rate_b = 0.0391908  # the rate constant of species B in the first reactor
    balances = [
        a1 + rate_a * a2 * volume1 - 1,
        a2 - a1 + 0.99 * rate_a * a2 * volume2,
        b1 + a1 + rate_b * b1 * volume1 - 1,
        b2 - b1 + a2 - a1 + 0.9 * rate_b * b2 * volume2,
    ]
    return RealWorldOutputs(-b2, [np.sqrt(volume1) + np.sqrt(volume2) - 4], balances)


def pooling(*columns: Array) -> RealWorldOutputs:
    sold1, sold2, feed_a, feed_b, direct1, direct2, pooled1, pooled2, sulphur = columns
    cost = 6 * feed_a + 16 * feed_b + 10 * (direct1 + direct2) - 9 * sold1 - 15 * sold2
    quality_constraints = [sulphur * pooled1 + 2 * direct1 - 2.5 * sold1, sulphur * pooled2 + 2 * direct2 - 1.5 * sold2]
    balances = [
        pooled1 + pooled2 - feed_a - feed_b,
        sold1 - pooled1 - direct1,
        sold2 - pooled2 - direct2,
        sulphur * (pooled1 + pooled2) - 3 * feed_a - feed_b,
    ]
    return RealWorldOutputs(cost, quality_constraints, balances)


def _compute_splitter_balances(x: dict[int, Array]) -> list[Array]:
    """Return the flow balances of the splitters, which are the first equalities of RC06 and RC07."""
    return [
        x[1] + x[2] + x[3] + x[4] - 300,
        x[6] - x[7] - x[8],
        x[9] - x[10] - x[11] - x[12],
        x[14] - x[15] - x[16] - x[17],
        x[18] - x[19] - x[20],
    ]


def _compute_product_balance(x: dict[int, Array], fraction_indices: tuple[int, int, int, int], demand: float) -> Array:
    """Return one component's balance in the first product, given its `fraction_indices` in four streams."""
    flow_indices = (7, 11, 16, 19)
    return x[3] / 3 + sum(x[flow] * x[fraction] for flow, fraction in zip(flow_indices, fraction_indices)) - demand


def blending(*columns: Array) -> RealWorldOutputs:
    x = index_from_one(columns)
    component_offsets = (0, 3, 6)  # the fractions of a stream's three components are three indices apart
    balances = [
        *_compute_splitter_balances(x),
        *(x[5] * x[21 + c] - x[6] * x[22 + c] - x[9] * x[23 + c] for c in component_offsets),
        *(x[13] * x[30 + c] - x[14] * x[31 + c] - x[18] * x[32 + c] for c in component_offsets),
        *(x[1] / 3 + x[15] * x[31 + c] - x[5] * x[21 + c] for c in component_offsets),
        *(x[2] / 3 + x[10] * x[23 + c] - x[13] * x[30 + c] for c in component_offsets),
        *(
            _compute_product_balance(x, (22 + c, 23 + c, 31 + c, 32 + c), demand)
            for c, demand in zip(component_offsets, (30, 50, 30))
        ),
        *(x[index] + x[index + 3] + x[index + 6] - 1 for index in (21, 22, 23, 30, 31, 32)),
        *(x[index] for index in (25, 28, 23, 37, 32, 35)),
    ]
    return RealWorldOutputs(0.9979 + 0.00432 * x[5] + 0.01517 * x[13], equalities=balances)


class _ComponentIndices(NamedTuple):
    """The one-based indices of the variables that describe one component in one distillation column."""

    flow: int  # its flow into the column
    feed: int  # its fraction in the feed
    top: int  # its fraction in the top product
    bottom: int  # its fraction in the bottom product


_FIRST_COLUMN = [
    _ComponentIndices(25, 33, 21, 41),
    _ComponentIndices(29, 34, 42, 23),
    _ComponentIndices(35, 36, 43, 44),
]
_SECOND_COLUMN = [
    _ComponentIndices(37, 38, 45, 46),
    _ComponentIndices(27, 39, 22, 47),
    _ComponentIndices(32, 40, 48, 30),
]


def _compute_fraction_balances(x: dict[int, Array], components: list[_ComponentIndices]) -> list[Any]:
    """Return the equalities that make the fractions in a column's feed, top and bottom each sum to 1."""
    return [
        sum(x[component.feed] for component in components) - 1,
        sum(x[component.top] for component in components) - 1,
        sum(x[component.bottom] for component in components) - 1,
    ]


def nonsharp_separation(*columns: Array) -> RealWorldOutputs:
    x = index_from_one(columns)
    first_unit_cost = -0.0139904 + 0.0093514 * x[24] + 0.0077308 * x[28] - 0.0005719 * x[33] + 0.0042656 * x[34]
    second_unit_cost = -0.0661588 + 0.0338147 * x[26] + 0.0373349 * x[31] + 0.0016371 * x[38] + 0.0288996 * x[39]
    component_pairs = list(zip(_FIRST_COLUMN, _SECOND_COLUMN))
    balances = [
        *_compute_splitter_balances(x),
        x[6] * x[21] - x[24] * x[25],
        x[14] * x[22] - x[26] * x[27],
        x[9] * x[23] - x[28] * x[29],
        x[18] * x[30] - x[31] * x[32],
        *(x[flow] - x[5] * x[feed] for flow, feed, _, _ in _FIRST_COLUMN),
        *(x[flow] - x[13] * x[feed] for flow, feed, _, _ in _SECOND_COLUMN),
        *(x[flow] - x[6] * x[top] - x[9] * x[bottom] for flow, _, top, bottom in _FIRST_COLUMN),
        *(x[flow] - x[14] * x[top] - x[18] * x[bottom] for flow, _, top, bottom in _SECOND_COLUMN),
        *(x[1] / 3 + x[15] * x[second.top] - x[first.flow] for first, second in component_pairs),
        *(x[2] / 3 + x[10] * x[first.bottom] - x[second.flow] for first, second in component_pairs),
        *_compute_fraction_balances(x, _FIRST_COLUMN),
        *_compute_fraction_balances(x, _SECOND_COLUMN),
        x[43],
        x[46],
        *(
            _compute_product_balance(x, (first.top, first.bottom, second.top, second.bottom), demand)
            for (first, second), demand in zip(component_pairs, (30, 50, 30))
        ),
    ]
    return RealWorldOutputs(0.23947 + 0.75835 + first_unit_cost * x[5] + second_unit_cost * x[13], equalities=balances)


_ALKYLATION_VARIABLES = [
    RealWorldVariable("olefin_feed", 1000, 2000),
    RealWorldVariable("acid_addition", 0, 100),
    RealWorldVariable("alkylate_yield", 2000, 4000),
    RealWorldVariable("acid_strength", 0, 100),
    RealWorldVariable("octane_number", 0, 100),
    RealWorldVariable("isobutane_ratio", 0, 20),
    RealWorldVariable("performance_number", 0, 200),
]
_REACTOR_NETWORK_VARIABLES = [
    *(RealWorldVariable(f"concentration_{name}", 0, 1) for name in ("a1", "a2", "b1", "b2")),
    *(RealWorldVariable(f"volume{reactor}", 1e-5, 16) for reactor in (1, 2)),
]
_POOLING_UPPER = {
    "product1": 100, "product2": 200, "feed_a": 100, "feed_b": 100, "direct1": 100, "direct2": 100,
    "pooled1": 200, "pooled2": 100, "pool_sulphur": 200,
}  # fmt: skip
_BLENDING_UPPER = [
    90, 150, 90, 150, 90, 90, 150, 90, 90, 90, 150, 150, 90, 90, 150, 90, 150, 90, 150, 90,
    1, 1.2, 1, 1, 1, 0.5, 1, 1, 0.5, 0.5, 0.5, 1.2, 0.5, 1.2, 1.2, 0.5, 1.2, 1.2,
]  # fmt: skip
_SEPARATION_LOWER = [0.849999 if number in (24, 26, 28, 31) else 0 for number in range(1, 49)]
_SEPARATION_UPPER = [35, 90, 90, 140, 90, *[35] * 7, 90, 90, 90, *[35] * 5]
_SEPARATION_UPPER += [30 if number in (25, 27, 29, 32, 35, 37) else 1 for number in range(21, 49)]

SPECS_BY_NUMBER = {
    1: RealWorldProblemSpec(
        "Heat exchanger network, case 1",
        heat_exchangers_1,
        create_numbered_variables([0, 0, 0, 0, 1000, 0, 100, 100, 100], [10, 200, 100, 200, 2e6, 600, 600, 600, 900]),
        189.31162966,
    ),
    2: RealWorldProblemSpec(
        "Heat exchanger network, case 2",
        heat_exchangers_2,
        create_numbered_variables(
            [1e4] * 3 + [0] * 3 + [100] * 5, [819e3, 1131e3, 2050e3, *[0.05074] * 3, 200, 300, 300, 300, 400]
        ),
        7049.036954,
    ),
    3: RealWorldProblemSpec("Alkylation unit", alkylation, _ALKYLATION_VARIABLES, -4529.1197395),
    4: RealWorldProblemSpec("Reactor network", reactor_network, _REACTOR_NETWORK_VARIABLES, -0.38826043623),
    5: RealWorldProblemSpec(
        "Haverly's pooling",
        pooling,
        [RealWorldVariable(name, 0, upper) for name, upper in _POOLING_UPPER.items()],
        -400.0056,
    ),
    6: RealWorldProblemSpec(
        "Blending, pooling and separation", blending, create_numbered_variables([0] * 38, _BLENDING_UPPER), 1.8638304088
    ),
    7: RealWorldProblemSpec(
        "Nonsharp separation",
        nonsharp_separation,
        create_numbered_variables(_SEPARATION_LOWER, _SEPARATION_UPPER),
        1.5670451,
    ),
}

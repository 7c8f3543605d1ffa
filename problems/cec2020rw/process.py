"""RC08 to RC14: process synthesis and design. All have integer variables."""

import numpy as np

from ..base import Array
from .specification import (
    RealWorldOutputs,
    RealWorldProblemSpec,
    RealWorldVariable,
    create_binary_variable,
    create_integer_variable,
    create_numbered_variables,
)


def synthesis_1(x: Array, y: Array) -> RealWorldOutputs:
    return RealWorldOutputs(2 * x + y, [1.25 - x**2 - y, x + y - 1.6])


def synthesis_and_design(x1: Array, x2: Array, y: Array) -> RealWorldOutputs:
    return RealWorldOutputs(2 * x1 + x2 - y, [x2 - x1 + y], [x1 - 2 * np.exp(-x2)])


def flow_sheeting(x1: Array, x2: Array, y: Array) -> RealWorldOutputs:
    return RealWorldOutputs(
        5 * (x1 - 0.5) ** 2 + 0.8 - 0.7 * y, [-np.exp(x1 - 0.2) - x2, x2 + 1.1 * y + 1, x1 - y - 0.2]
    )


def two_reactors(
    feed1: Array, feed2: Array, volume1: Array, volume2: Array, built1: Array, built2: Array, feed: Array
) -> RealWorldOutputs:
    output1 = 0.9 * (1 - np.exp(-0.5 * volume1)) * feed1
    output2 = 0.8 * (1 - np.exp(-0.4 * volume2)) * feed2
    cost = 7.5 * built1 + 5.5 * built2 + 7 * volume1 + 6 * volume2 + 5 * feed
    inequalities = [volume1 - 10 * built1, volume2 - 10 * built2, feed1 - 20 * built1, feed2 - 20 * built2]
    equalities = [
        built1 + built2 - 1,
        output1 + output2 - 10,
        feed1 + feed2 - feed,
        output1 * built1 + output2 * built2 - 10,
    ]
    return RealWorldOutputs(cost, inequalities, equalities)


def synthesis_2(x1: Array, x2: Array, x3: Array, y1: Array, y2: Array, y3: Array, y4: Array) -> RealWorldOutputs:
    binary_terms = (y1 - 1) ** 2 + (y2 - 1) ** 2 + (y3 - 1) ** 2 - np.log(y4 + 1)
    # The reference implementation has the exponent 22, where the technical report has 2.
    continuous_terms = (x1 - 1) ** 22 + (x2 - 2) ** 2 + (x3 - 3) ** 2
    inequalities = [
        x1 + x2 + x3 + y1 + y2 + y3 - 5,
        x1**2 + x2**2 + x3**2 + y3**2 - 5.5,
        x1 + y1 - 1.2,
        x2 + y2 - 1.8,
        x3 + y3 - 2.5,
        x1 + y4 - 1.2,
        x2**2 + y2**2 - 1.64,
        x3**2 + y3**2 - 4.25,
        x3**2 + y2**2 - 4.64,
    ]
    return RealWorldOutputs(binary_terms + continuous_terms, inequalities)


def process_design(x1: Array, x2: Array, x3: Array, y1: Array, y2: Array) -> RealWorldOutputs:
    inequalities = [
        85.334407 + 0.0056858 * y2 * x3 + 0.0006262 * y1 * x2 - 0.0022053 * y1**2 * x3 - 92,
        80.51249 + 0.0071317 * y2 * x3 + 0.0029955 * y1 * x2 + 0.0021813 * x1**2 - 110,
        9.300961 + 0.0047026 * y1 * x2 + 0.0012547 * y1 * x1 + 0.0019085 * x1 * x2 - 25,
    ]
    return RealWorldOutputs(40792.141 - 5.357854 * x1**2 - 0.835689 * y1 * x3 - 37.29329 * y1, inequalities)


def batch_plant(*columns: Array) -> RealWorldOutputs:
    unit_counts = np.array(columns[:3])
    volumes = np.array(columns[3:6])
    cycle_time1, cycle_time2, batch_size1, batch_size2 = columns[6:]
    # The size factors and the processing times of the two products, with one row per stage.
    size_factors1, size_factors2 = np.array([[2, 3, 4], [4, 6, 3]])[:, :, None]
    times1, times2 = np.array([[8, 20, 8], [16, 4, 4]])[:, :, None]
    inequalities = [
        40000 * cycle_time1 / batch_size1 + 20000 * cycle_time2 / batch_size2 - 6000,
        *(size_factors1 * batch_size1 + size_factors2 * batch_size2 - volumes),
        *(times1 - unit_counts * cycle_time1),
        *(times2 - unit_counts * cycle_time2),
    ]
    return RealWorldOutputs(250 * (unit_counts * volumes**0.6).sum(axis=0), inequalities)


_TWO_REACTORS_VARIABLES = [
    *(RealWorldVariable(f"feed{reactor}", 0, 20) for reactor in (1, 2)),
    *(RealWorldVariable(f"volume{reactor}", 0, 10) for reactor in (1, 2)),
    *(create_binary_variable(f"built{reactor}") for reactor in (1, 2)),
    RealWorldVariable("total_feed", 0, 40),
]
_BATCH_PLANT_VARIABLES = [
    *(create_integer_variable(f"units{stage}", 1, 3) for stage in (1, 2, 3)),
    *(RealWorldVariable(f"volume{stage}", 250, 2500) for stage in (1, 2, 3)),
    RealWorldVariable("cycle_time1", 6, 20),
    RealWorldVariable("cycle_time2", 4, 16),
    RealWorldVariable("batch_size1", 40, 700),
    RealWorldVariable("batch_size2", 10, 450),
]

SPECS_BY_NUMBER = {
    8: RealWorldProblemSpec(
        "Process synthesis", synthesis_1, [RealWorldVariable("x", 0, 1.6), create_binary_variable("y")], 2.0
    ),
    9: RealWorldProblemSpec(
        "Process synthesis and design",
        synthesis_and_design,
        [*create_numbered_variables([0.5] * 2, [1.4] * 2), create_binary_variable("y")],
        2.557654574,
    ),
    10: RealWorldProblemSpec(
        "Process flow sheeting",
        flow_sheeting,
        [*create_numbered_variables([0.2, -2.22554], [1, -1]), create_binary_variable("y")],
        1.0765430833,
    ),
    11: RealWorldProblemSpec("Two reactors", two_reactors, _TWO_REACTORS_VARIABLES, 99.238463653),
    12: RealWorldProblemSpec(
        "Process synthesis",
        synthesis_2,
        [
            *create_numbered_variables([0] * 3, [100] * 3),
            *(create_binary_variable(f"y{number}") for number in range(1, 5)),
        ],
        2.9248305537,
    ),
    13: RealWorldProblemSpec(
        "Process design",
        process_design,
        [
            *create_numbered_variables([27] * 3, [45] * 3),
            create_integer_variable("y1", 78, 102),
            create_integer_variable("y2", 33, 45),
        ],
        26887.0,
    ),
    14: RealWorldProblemSpec("Multi-product batch plant", batch_plant, _BATCH_PLANT_VARIABLES, 53638.942722),
}

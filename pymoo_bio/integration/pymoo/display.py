"""The text that a run prints: the columns of `verbose=True`, and the summary after a KeyboardInterrupt."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from pymoo.core.algorithm import Algorithm
from pymoo.core.problem import Problem
from pymoo.util.display.multi import MultiObjectiveOutput
from pymoo.util.display.output import Output
from pymoo.util.display.single import SingleObjectiveOutput

SPACE_EXHAUSTED_MESSAGE = (
    "The run used less than its budget, because the algorithm found no unevaluated design in the search space."
)


def select_display_output(problem: Problem, output: Output) -> Output:
    """Return pymoo's default `Output` for the problem's number of objectives, unless `output` is a custom one."""
    if type(output) not in (SingleObjectiveOutput, MultiObjectiveOutput):
        return output
    return SingleObjectiveOutput() if problem.n_obj == 1 else MultiObjectiveOutput()


class DesignSummary(NamedTuple):
    """An evaluated design, as a message to the user describes it."""

    violation: float
    objectives: list[float]
    x: Any


def get_best_designs(algorithm: Algorithm) -> list[DesignSummary]:
    """Return the run's current best design or Pareto front. The list is empty if every evaluation has failed."""
    if algorithm.opt is None:
        return []
    designs = []
    for individual in algorithm.opt:
        violation = float(individual.CV[0])
        objectives = individual.F.tolist()
        if all(value < math.inf for value in (violation, *objectives)):  # false for NaN too
            designs.append(DesignSummary(violation, objectives, individual.X))
    return designs


def format_objectives(objectives: Sequence[float]) -> str:
    return "F = " + ", ".join(f"{value:.7g}" for value in objectives)


def format_best_design(
    designs: list[DesignSummary], objective_formatter: Callable[[Sequence[float]], str] = format_objectives
) -> str:
    """Describe the design with the lowest violation. Ties are broken by the objectives, in their order."""
    if not designs:
        return "No evaluation has succeeded yet."
    violation, objectives, x = min(designs, key=lambda design: (design.violation, design.objectives))
    values = objective_formatter(objectives)
    if violation > 0:
        return f"No design is feasible yet. The closest is {x}, with {values} and a violation of {violation:.3g}."
    if len(objectives) > 1:
        return f"Of the front so far, the design with the best first objective is {x}, with {values}."
    return f"The best design so far is {x}, with {values}."


def attach_interrupt_message(interrupt: KeyboardInterrupt, message: str) -> KeyboardInterrupt:
    """Set the message of `interrupt`, and return it without its traceback through the algorithm or the workers."""
    interrupt.args = (message,)
    return interrupt.with_traceback(None)

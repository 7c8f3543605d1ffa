"""Selects the components of a run, and schedules their steps."""

import copy

from pymoo_bio.core.menagerie.components import COMPONENT_CLASSES, LShadeComponent
from pymoo_bio.core.menagerie.components.base import EXCLUSIVE_WEIGHT, Component
from pymoo_bio.core.menagerie.state import MenagerieState
from pymoo_bio.core.points import BatchGenerator


def select_portfolio_components(state: MenagerieState) -> list[type[Component]]:
    """Return the classes of the components that run after Bayesian optimization, or instead of it.

    L-SHADE is added, even if the user has excluded it, if no other component searches globally.
    """
    component_classes = [cls for cls in COMPONENT_CLASSES if _is_in_portfolio(cls, state)]
    if not any(cls.is_global for cls in component_classes):
        component_classes.append(LShadeComponent)
    return component_classes


def _is_in_portfolio(cls: type[Component], state: MenagerieState) -> bool:
    return (
        not cls.is_first_stage
        and cls.is_multi_objective == state.is_multi_objective
        and cls.is_applicable(state)
        and (cls.supports_noise or not state.is_noisy)
        and cls.name not in state.options.excluded_components
    )


class ComponentScheduler:
    """A credit-based scheduler, which gives each component evaluations in proportion to its weight.

    `credits` maps the name of each active component to the evaluations that were its due, minus those that it has used.
    """

    def __init__(self, state: MenagerieState, component_classes: list[type[Component]]) -> None:
        self.components = {cls.name: cls(state) for cls in component_classes}
        self.credits: dict[str, float] = {}

    def create_snapshot(self) -> ComponentScheduler:
        clone = copy.copy(self)
        clone.components = {name: component.create_snapshot() for name, component in self.components.items()}
        return clone

    def run_next_step(self, state: MenagerieState) -> BatchGenerator[None]:
        """Run one step of the component with the most credit. A tie goes to the higher weight."""
        fractions = self._compute_budget_fractions(state)
        selected_name = max(fractions, key=lambda name: (self.credits.get(name, 0.0), fractions[name]))
        component = self.components[selected_name]
        spent_before = state.budget.spent
        yield from component.step(state)
        cost = max(state.budget.spent - spent_before, 1)
        component.evaluation_count += cost

        updated_credits = {}
        for name, fraction in fractions.items():
            used_fraction = 1 if name == selected_name else 0
            updated_credits[name] = self.credits.get(name, 0.0) + cost * (fraction - used_fraction)
        self.credits = updated_credits

    def _compute_budget_fractions(self, state: MenagerieState) -> dict[str, float]:
        """Return the non-zero weights of the components by name, normalized to the sum 1."""
        weights = {}
        for name, component in self.components.items():
            weights[name] = component.compute_weight(state, self.components)
            if weights[name] == EXCLUSIVE_WEIGHT:
                return {name: 1.0}
        total_weight = sum(weights.values())
        return {name: weight / total_weight for name, weight in weights.items() if weight}

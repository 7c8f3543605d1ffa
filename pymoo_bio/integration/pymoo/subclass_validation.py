"""Detects a subclass of a pymoo algorithm that overrides a member of its `Search`, which has no effect."""

import inspect
import warnings

from pymoo_bio._utils.deferred_annotations import get_signature
from pymoo_bio.core.search import Search
from pymoo_bio.exceptions import InputWarning

_BASE_OVERRIDE_POINTS = ("iterate", "starting_sequence")


def validate_subclass(subclass: type, adapter_class: type, search_class: type[Search]) -> None:
    """Raise a TypeError if `subclass`, which derives from `adapter_class`, defines a step of `search_class`.

    Such a method would never be called. Any other member with a name from `search_class` may serve the user's own
    purposes, so it only causes a warning.
    """
    parent_algorithm = next((cls for cls in subclass.__mro__[1:] if "search" in vars(cls)), None)
    members = _collect_added_members(subclass, parent_algorithm or adapter_class)
    search_only_names = set(dir(search_class)) - set(dir(adapter_class))
    suggested_base = f"{parent_algorithm.__name__}.search" if parent_algorithm else search_class.__name__
    for name in sorted(members.keys() & search_only_names):
        message = (
            f"{subclass.__name__}.{name} has no effect on the algorithm, which runs {search_class.__name__} "
            f"unmodified. To override {name}, write `class {subclass.__name__}({suggested_base})`, and run "
            f"`algorithm_of({subclass.__name__})()`."
        )
        if _is_step_override(name, members[name], search_class):
            raise TypeError(message)
        warnings.warn(message, InputWarning, stacklevel=3)


def _collect_added_members(subclass: type, base_class: type) -> dict[str, object]:
    """Return the members that `subclass` and its mixins define on top of `base_class`, except special names."""
    members: dict[str, object] = {}
    for cls in subclass.__mro__:
        if cls not in base_class.__mro__:
            members |= {name: member for name, member in vars(cls).items() if not name.startswith("__")}
    return members


def _is_step_override(name: str, member: object, search_class: type[Search]) -> bool:
    """Return whether `member` has the name and the parameter count of an overridable method of `search_class`."""
    step = getattr(search_class, name)
    is_override_point = name in _BASE_OVERRIDE_POINTS or not hasattr(Search, name)
    if not (is_override_point and inspect.isfunction(member) and inspect.isfunction(step)):
        return False
    return len(get_signature(member).parameters) == len(get_signature(step).parameters)

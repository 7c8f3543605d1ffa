"""The search space of a BlackBox, and the conversions between pymoo's points, stored points and call arguments."""

import json
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from graphlib import CycleError, TopologicalSorter
from typing import Any, NamedTuple

import numpy as np

from pymoo_bio._utils.deferred_annotations import get_signature
from pymoo_bio._utils.dependencies import hash_with_dependencies
from pymoo_bio.blackbox.definition.variable_types import Only, normalize_unnamed_declaration, parse_declaration
from pymoo_bio.blackbox.execution.outcome import CallArguments
from pymoo_bio.blackbox.execution.working_directories import WORKING_DIRECTORY_KEY
from pymoo_bio.core.missing_values import is_missing
from pymoo_bio.core.points import Array
from pymoo_bio.core.space import VariableType
from pymoo_bio.core.space.categorical_labels import (
    Label,
    OutOfDomainError,
    get_label_key,
    is_number,
    is_primitive,
    to_option_label,
)
from pymoo_bio.core.space.composite_types import GroupType, flatten_design
from pymoo_bio.core.space.variable_types import RealType
from pymoo_bio.integration.pymoo.problem_conversion import (
    expand_composite_variable,
    get_top_level_variables,
    to_variable_type,
)

StoredPoint = list[Label]
"""A design as a journal stores it: one label per scalar element, with None for the elements of inactive variables."""

type _LabelGetter = Callable[[str, VariableType], Label]
"""A function that returns the label of an element, given its name and type."""


class GroupViolation(NamedTuple):
    """A permutation or a mixture whose labels are not jointly valid. `description` is a phrase to follow the name."""

    variable_name: str
    group_type: GroupType
    description: str


class _GroupSlice(NamedTuple):
    """A permutation or a mixture, and the `indices` of its labels in a stored point."""

    variable_name: str
    group_type: GroupType
    indices: slice


class SearchSpaceSpec:
    """The parsed argument `variables` of a BlackBox.

    Attributes
    ----------
    has_names : bool
        Whether the function receives keyword arguments. Otherwise it receives one array.
    top_level_types : dict
        The type of each variable for which the function receives a value.
    element_types : dict
        The type of each scalar element of these variables, in the order of the labels of a stored point.
    pymoo_variables : dict
        The pymoo variable of each element.
    conditions : dict
        For each element of a conditional variable, the labels that each of its parents must have.
    """

    def __init__(self, variables: Any) -> None:
        self.has_names = isinstance(variables, Mapping)
        declarations = _parse_variables_argument(variables)
        top_level_variables = {name: parse_declaration(name, declaration) for name, declaration in declarations.items()}
        self.top_level_types = {
            name: to_variable_type(name, variable) for name, variable in top_level_variables.items()
        }
        self._element_names = {
            name: list(variable_type.get_element_types(name)) for name, variable_type in self.top_level_types.items()
        }
        self.element_types = _collect_element_types(self.top_level_types)

        self.conditions: dict[str, dict[str, list[Label]]] = {}
        for name, values_by_parent in _get_declared_conditions(declarations).items():
            labels_by_parent = self._parse_conditions(name, values_by_parent)
            self.conditions |= dict.fromkeys(self._element_names[name], labels_by_parent)
            top_level_variables[name].only_if = {
                parent: list(map(self.element_types[parent].from_label, labels))
                for parent, labels in labels_by_parent.items()
            }
        self._conditional_order = _sort_topologically(self.conditions)
        self._validate_conditions_are_satisfiable()

        self.pymoo_variables: dict[str, Any] = {}
        for name, variable in top_level_variables.items():
            self.pymoo_variables |= expand_composite_variable(name, variable)
        self._groups = list(self._iter_group_slices())

    @property
    def uses_dict_points(self) -> bool:
        """Whether pymoo's points are dicts instead of arrays."""
        return self.has_names or any(type(element_type) is not RealType for element_type in self.element_types.values())

    @property
    def flat_bounds(self) -> Array:
        """The bounds, of shape (2, n_elements), for algorithms such as GA that support only reals.

        Options and quantized values are represented by their indices.
        """
        return np.hstack([element_type.flat_bounds for element_type in self.element_types.values()])

    def build_point(self, get_label: _LabelGetter) -> StoredPoint:
        """Build a stored point from `get_label(name, element_type)`, which is only called for active elements."""
        labels = self._collect_active_labels(get_label)
        return [labels.get(name) for name in self.element_types]

    def to_stored_point(self, x: Mapping[str, object] | Sequence[float] | Array) -> StoredPoint:
        """Convert `x`, a dict of values or numbers within `flat_bounds`, to a stored point with repaired groups."""
        if isinstance(x, Mapping):
            values = flatten_design(self.top_level_types, x)
            point = self.build_point(
                lambda name, element_type: element_type.to_label(name, self._get_element_value(values, name))
            )
        else:
            numbers = dict(zip(self.element_types, x))
            point = self.build_point(lambda name, element_type: element_type.find_nearest_label(numbers[name]))
        for _, group_type, indices in self._find_active_groups(point):
            point[indices] = group_type.repair_labels(point[indices])
        return point

    def normalize_point(self, point: StoredPoint) -> StoredPoint:
        """Return `point` with the labels that `to_stored_point` produces, or raise `OutOfDomainError`."""
        labels = dict(zip(self.element_types, point))
        normalized = self.build_point(lambda name, element_type: element_type.normalize_label(labels[name]))
        if violation := next(self.iter_group_violations(normalized), None):
            raise OutOfDomainError(f"{violation.variable_name!r} {violation.description}.")
        return normalized

    def iter_group_violations(self, point: StoredPoint) -> Iterator[GroupViolation]:
        """Yield each permutation or mixture whose labels in `point` are not jointly valid."""
        for name, group_type, indices in self._find_active_groups(point):
            if description := group_type.describe_violation(point[indices]):
                yield GroupViolation(name, group_type, description)

    def clear_inactive_labels(self, point: StoredPoint) -> StoredPoint:
        """Return `point` with None for each element that is inactive under the current conditions."""
        labels = dict(zip(self.element_types, point))
        return self.build_point(lambda name, _: labels[name])

    def to_variable_values(self, point: StoredPoint) -> dict[str, object]:
        """Return the value of each top-level variable that is active in `point`."""
        element_values = self._to_element_values(point)
        return {
            name: variable_type.join_values(map(element_values.__getitem__, self._element_names[name]))
            for name, variable_type in self.top_level_types.items()
            if self._element_names[name][0] in element_values
        }

    def to_pymoo_values(self, point: StoredPoint) -> dict[str, object]:
        """Return the value of every element, as pymoo's own algorithms require. An inactive one has its first value."""
        values = self._to_element_values(point)
        for name in self.conditions.keys() - values.keys():
            element_type = self.element_types[name]
            first_label = element_type.find_nearest_label(element_type.flat_bounds[0, 0])
            values[name] = element_type.from_label(first_label)
        return values

    def create_call_arguments(self, values: dict[str, object]) -> CallArguments:
        """Return the positional and the keyword arguments that pass the variables' `values` to the function."""
        if self.has_names:
            return CallArguments((), values)
        x = np.array(list(values.values()))
        return CallArguments((x,), {})

    def validate_signature(
        self, function: Callable[..., object], function_name: str, extra_keywords: Iterable[str] = ()
    ) -> None:
        """Raise `TypeError` unless `function` accepts all variables and `extra_keywords`.

        It must also have a default for each conditional variable. Error messages begin with `function_name`.
        """
        try:
            signature = get_signature(function)
        except ValueError:  # some built-in functions have no signature
            return
        args, kwargs = self.create_call_arguments(dict.fromkeys(self.top_level_types, 0))
        kwargs = kwargs | dict.fromkeys(extra_keywords, 0)
        try:
            signature.bind(*args, **kwargs)
        except TypeError as error:
            arguments = _describe_arguments(args, kwargs)
            hint = _get_signature_hint(function_name, bool(kwargs), error)
            raise TypeError(f"{function_name}{signature} would be called with {arguments}: {error}. {hint}") from None

        for name, element_names in self._element_names.items():
            if element_names[0] not in self.conditions:
                continue
            try:
                signature.bind(**{keyword: 0 for keyword in kwargs if keyword != name})
            except TypeError:
                raise TypeError(
                    f"{function_name}{signature} does not receive {name!r} while that variable is inactive. "
                    f"Give the parameter a default, as in {name}=None."
                ) from None

    def to_description(self) -> list[dict[str, Any]]:
        """Return the JSON description of each element, by which journals and studies identify the search space.

        The key "only" has an element's conditions. In the first element of a composite variable, the key "begins" has
        the description of that variable.
        """
        descriptions = {
            name: {"name": name, **element_type.to_description()} for name, element_type in self.element_types.items()
        }
        for name, labels_by_parent in self.conditions.items():
            descriptions[name]["only"] = labels_by_parent
        for name, variable_type in self.top_level_types.items():
            if not variable_type.is_scalar:
                first_element = self._element_names[name][0]
                descriptions[first_element]["begins"] = {"name": name, **variable_type.to_description()}
        return list(descriptions.values())

    def format_range_hint(self) -> str:
        """Return a hint if a list of two numbers may have been intended as a range, or else an empty string.

        The hint begins with a space, and is appended to a message about an exhausted search space.
        """
        for name, options in self._get_options_by_element().items():
            if name in self.top_level_types and len(options) == 2 and all(map(is_number, options)):
                return (
                    f" The list {options} of {name!r} is a choice of two values. For a range, write {tuple(options)}."
                )
        return ""

    def get_ordinal_names(self) -> list[str]:
        """Return the names of the elements whose options are ordered."""
        return [name for name in self._get_options_by_element() if not self.element_types[name].is_categorical]

    def get_object_options(self) -> list[object]:
        """Return all options that are not primitive values, such as tuples, functions and instances."""
        option_lists = self._get_options_by_element().values()
        return [option for options in option_lists for option in options if not is_primitive(option)]

    def compute_option_digests(self) -> dict[str, list[str]]:
        """Return one digest per option, for each element in which an object option has the label of another option.

        The labels cannot distinguish such options, so a journal uses the digests to check their order.
        """
        digests = {}
        for name, options in self._get_options_by_element().items():
            labels = [json.dumps(to_option_label(option)) for option in options]
            label_counts = Counter(labels)
            if any(label_counts[label] > 1 and not is_primitive(option) for label, option in zip(labels, options)):
                digests[name] = [hash_with_dependencies([label, option]) for label, option in zip(labels, options)]
        return digests

    def _get_options_by_element(self) -> dict[str, list[object]]:
        return {
            name: list(element_type.declared_options)
            for name, element_type in self.element_types.items()
            if element_type.declared_options
        }

    def _to_element_values(self, point: StoredPoint) -> dict[str, object]:
        """Return the value of each element that is active in `point`."""
        labels = dict(zip(self.element_types, point))
        active_labels = self._collect_active_labels(lambda name, _: labels[name])
        return {
            name: element_type.from_label(active_labels[name])
            for name, element_type in self.element_types.items()
            if name in active_labels
        }

    def _iter_group_slices(self) -> Iterator[_GroupSlice]:
        start = 0
        for name, variable_type in self.top_level_types.items():
            for leaf_type in variable_type.leaf_types:
                stop = start + leaf_type.box.n_var
                if isinstance(leaf_type, GroupType):
                    yield _GroupSlice(name, leaf_type, slice(start, stop))
                start = stop

    def _find_active_groups(self, point: StoredPoint) -> list[_GroupSlice]:
        return [group for group in self._groups if any(label is not None for label in point[group.indices])]

    def _collect_active_labels(self, get_label: _LabelGetter) -> dict[str, Label]:
        """Call `get_label` for each active element, parents first, and return the labels by element name."""
        labels = {
            name: get_label(name, element_type)
            for name, element_type in self.element_types.items()
            if name not in self.conditions
        }
        for name in self._conditional_order:
            is_active = all(
                parent in labels and get_label_key(labels[parent]) in map(get_label_key, activating_labels)
                for parent, activating_labels in self.conditions[name].items()
            )
            if is_active:
                labels[name] = get_label(name, self.element_types[name])
        return labels

    def _get_element_value(self, values: Mapping[str, object], name: str) -> object:
        """Return the value of the active element `name`. A conditional one may be missing only if None is an option."""
        if name not in self.conditions:
            return values[name]
        value = values.get(name)
        if is_missing(value) and None not in self.element_types[name].labels:
            raise ValueError(f"The point {values!r} needs a value for the active variable {name!r}.")
        return value

    def _parse_conditions(self, name: str, values_by_parent: Mapping[str, Any]) -> dict[str, list[Label]]:
        """Validate the conditions of the variable `name`, and return the labels that each parent must have."""
        labels_by_parent = {}
        for parent, values in values_by_parent.items():
            if parent not in self.top_level_types:
                raise ValueError(
                    f"{name!r} depends on {parent!r}, which is not among the variables {list(self.top_level_types)}."
                )
            parent_type = self.top_level_types[parent]
            if not parent_type.is_scalar:
                raise ValueError(
                    f"{name!r} depends on {parent!r}, which is a Vector, Permutation or Mixture. "
                    "A condition needs a discrete scalar variable, such as a choice."
                )
            if not parent_type.is_integer:
                raise ValueError(
                    f"{name!r} depends on {parent!r}, which is a real range. "
                    "A condition needs a discrete scalar variable, such as a choice."
                )
            try:
                labels_by_parent[parent] = _parse_condition_labels(parent, parent_type, values)
            except (TypeError, ValueError) as error:
                raise ValueError(f"{name!r} has the invalid condition {parent}={values!r:.80}: {error}") from None
        return labels_by_parent

    def _validate_conditions_are_satisfiable(self) -> None:
        """Raise `ValueError` if the direct and inherited conditions of an element exclude all values of a variable."""
        required_keys_by_element: dict[str, dict[str, set[str]]] = {}
        for name in self._conditional_order:
            required_keys = {
                parent: set(map(get_label_key, labels)) for parent, labels in self.conditions[name].items()
            }
            for parent in self.conditions[name]:
                for ancestor, label_keys in required_keys_by_element.get(parent, {}).items():
                    required_keys[ancestor] = required_keys.get(ancestor, label_keys) & label_keys
            for ancestor, label_keys in required_keys.items():
                if not label_keys:
                    raise ValueError(
                        f"{name!r} can never be active, because no value of {ancestor!r} satisfies its conditions. "
                        "Correct its conditions, or those of the variables on which it depends."
                    )
            required_keys_by_element[name] = required_keys


def _parse_variables_argument(variables: Any) -> dict[str, Any]:
    """Return the declaration of each top-level variable by name. Unnamed variables are called x1, x2 and so on."""
    has_names = isinstance(variables, Mapping)
    if hasattr(variables, "lb") and hasattr(variables, "ub"):  # SciPy's Bounds
        variables = list(zip(variables.lb, variables.ub))
    if not (has_names or isinstance(variables, list | tuple | np.ndarray)) or not len(variables):
        raise TypeError(
            "variables must be a dict such as {'width': (0.5, 5)}, a list, tuple or array of declarations such as "
            f"[(0.5, 5)], or SciPy's Bounds, and must not be empty, got {variables!r:.80}."
        )
    if not has_names:
        variables = {
            f"x{number}": normalize_unnamed_declaration(number, declaration)
            for number, declaration in enumerate(variables, 1)
        }
    for name in variables:
        if not isinstance(name, str):
            raise TypeError(
                f"A variable's name must be a string, because it becomes a keyword of the function, got {name!r}."
            )
    return get_top_level_variables(variables)  # the `vars` of another BlackBox have one entry per element


def _get_declared_conditions(declarations: Mapping[str, Any]) -> dict[str, Mapping[str, Any]]:
    """Return the values that each parent must have, for each `Only` and each conditional pymoo variable."""
    conditions: dict[str, Mapping[str, Any]] = {
        name: declaration.conditions for name, declaration in declarations.items() if isinstance(declaration, Only)
    }
    for name, declaration in declarations.items():
        if hasattr(declaration, "only_if"):
            conditions[name] = declaration.only_if
    return conditions


def _collect_element_types(top_level_types: Mapping[str, VariableType]) -> dict[str, VariableType]:
    """Return the types of the elements of all variables, and raise `ValueError` if a name is ambiguous."""
    element_types: dict[str, VariableType] = {}
    name_counts: Counter[str] = Counter()
    for name, variable_type in top_level_types.items():
        variable_elements = variable_type.get_element_types(name)
        element_types |= variable_elements
        name_counts.update(variable_elements.keys())
    name_counts.update(name for name, variable_type in top_level_types.items() if not variable_type.is_scalar)
    for name, count in name_counts.items():
        if count > 1:
            raise ValueError(
                f"{name!r} is the name of a variable and of an element of another variable. Rename the variable."
            )
    return element_types


def _parse_condition_labels(parent: str, parent_type: VariableType, values: Any) -> list[Label]:
    """Return the sorted, distinct labels of `values`, which is one value of `parent` or a collection of them.

    A collection that is itself an option counts as one value.
    """

    def to_label(value: object) -> Label:
        if parent_type.declared_options:
            return parent_type.to_label(parent, value)
        return parent_type.normalize_label(to_option_label(value))

    if not isinstance(values, list | tuple | set | frozenset | range | np.ndarray):
        return [to_label(values)]
    with suppress(OutOfDomainError):
        return [to_label(values)]
    if isinstance(values, tuple) and all(map(is_number, values)):
        raise TypeError(f"{values!r} could mean a range or individual values. Use a list of the values, or a range().")
    labels_by_key = {get_label_key(label): label for label in map(to_label, values)}
    return [labels_by_key[key] for key in sorted(labels_by_key)]


def _sort_topologically(conditions: Mapping[str, Mapping[str, object]]) -> list[str]:
    """Return the keys of `conditions` with parents before their children, or raise `ValueError` for a cycle."""
    try:
        return [name for name in TopologicalSorter(conditions).static_order() if name in conditions]
    except CycleError as error:
        cycle = error.args[1][1:]  # the reported cycle begins and ends with the same name
        names = " and ".join(map(repr, cycle))
        raise ValueError(f"The conditions of {names} form a cycle. Remove a condition from the cycle.") from None


def _describe_arguments(args: Sequence[object], kwargs: Mapping[str, object]) -> str:
    descriptions = []
    if args:
        descriptions.append("one array, since the variables are a list")
    if kwargs:
        descriptions.append(f"the keywords {', '.join(kwargs)}")
    return ", and ".join(descriptions)


def _get_signature_hint(function_name: str, has_keywords: bool, error: TypeError) -> str:
    """Return the correction for the `error` that `Signature.bind` raised."""
    if f"missing a required argument: {WORKING_DIRECTORY_KEY!r}" in str(error):
        return 'For a working directory per call, pass folder="runs" to BlackBox.'
    if function_name == "allowed" and has_keywords and "unexpected" in str(error):
        return "Add **_ for the variables that the predicate ignores."
    return "Make the function's parameters match the variables."

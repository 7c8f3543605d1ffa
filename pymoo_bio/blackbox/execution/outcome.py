"""The outcome of one call of the user's function, and the validation of its return value.

Journals store the `cause` of a failure, and classify it by its text up to the first colon or digit. So that part of
each cause must not change.
"""

import difflib
import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from pymoo_bio.blackbox.execution.serialization import SerializedExtra, deserialize_extra, serialize_extra
from pymoo_bio.core.missing_values import replace_missing_with_nan
from pymoo_bio.core.points import Array

TIMEOUT_CAUSE_PREFIX = "Timeout after "
"""The beginning of a timeout's cause. The timeout in seconds follows, which the journal parses."""

MAX_OUTPUT_ELEMENTS = 100_000
"""The maximum size of an array output, since every evaluation stores all of its elements."""

_SIZE_PARAMETERS = {"F": "n_obj", "G": "n_ieq_constr", "H": "n_eq_constr"}
_OUTPUT_NAME_HINT = "Correct the function, or the name in fit, minimize, maximize or subject_to."
_MISSING_OBJECTIVE_HINT = 'Name the objective with minimize= or maximize=. To find any feasible design, return "F": 0.'


class CallArguments(NamedTuple):
    """The positional and keyword arguments of one call of the user's function."""

    args: tuple[object, ...]
    kwargs: dict[str, object]


class ShapeRequirement(NamedTuple):
    """The `shape` of an output's fit data, or of its constraint bounds.

    An output must have exactly the shape of its fit data, whereas bounds only have to broadcast to the output's shape.
    `unused_indices` are the flat indices of the elements that have no measurement or no bound.
    """

    shape: tuple[int, ...]
    is_fit_data: bool
    unused_indices: tuple[int, ...] = ()

    @staticmethod
    def from_mask(is_used: Any, is_fit_data: bool) -> ShapeRequirement:
        unused_indices = tuple(np.flatnonzero(~is_used).tolist())
        return ShapeRequirement(np.shape(is_used), is_fit_data, unused_indices)

    def to_mask(self) -> Array:
        """Return a Boolean array of this `shape`, which is false at the `unused_indices`."""
        is_used = np.ones(self.shape, bool)
        is_used.flat[list(self.unused_indices)] = False
        return is_used

    def describe_mismatch(self, output_shape: tuple[int, ...]) -> str | None:
        """Return None if `output_shape` is valid, and otherwise a phrase that follows the output's name in an error."""
        if output_shape == self.shape:
            return None
        if self.is_fit_data:
            return f"has {format_shape(output_shape)}, but its data in fit have {format_shape(self.shape)}"
        if _can_broadcast(self.shape, output_shape):
            return None
        return f"has {format_shape(output_shape)}, but its limit in subject_to has {format_shape(self.shape)}"


class OutputSpec(NamedTuple):
    """The outputs that the function must return.

    By default these are pymoo's F, G and H, with the element counts in `sizes`. With `has_named_outputs`, each key of
    `sizes` names a number or an array, which must satisfy its `shape_requirements`, if it has any.
    """

    sizes: dict[str, int]
    has_named_outputs: bool = False
    shape_requirements: Mapping[str, list[ShapeRequirement]] = {}

    @property
    def array_output_names(self) -> list[str]:
        """The outputs that are known to be arrays, since their fit data or their constraint bounds are."""
        return [
            name
            for name, requirements in self.shape_requirements.items()
            if any(requirement.shape for requirement in requirements)
        ]


class CallOutcome(NamedTuple):
    """The result of one call: its `outputs` and `extras`, or the `cause` and `details` of its failure.

    An output is a list of numbers, or an array if it is a named output with several elements. An output that was not
    measured is NaN. `extras` are the returned values that the `OutputSpec` does not declare, and `seconds` is the
    duration of the call.
    """

    outputs: dict[str, Any]
    extras: dict[str, Any]
    seconds: float = 0.0
    cause: str | None = None
    details: str = ""

    @property
    def unwrapped_outputs(self) -> dict[str, Any]:
        """The outputs as a function returns them: a single number is a scalar, and empty outputs are omitted."""
        outputs = {}
        for name, values in self.outputs.items():
            if len(values) == 1:
                outputs[name] = values[0]
            elif len(values) > 1:
                outputs[name] = values
        return outputs

    @property
    def is_partial(self) -> bool:
        """Whether any output was not measured, which is possible in a row that the user has added."""
        return any(map(is_unmeasured, self.outputs.values()))

    @property
    def failure_description(self) -> str:
        """The `cause` of a failure, followed by its `details`."""
        return f"{self.cause}\n{self.details}".rstrip()

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle each extra separately, so that one that cannot be pickled or unpickled is replaced by its `repr`."""
        serialized_extras = {name: serialize_extra(value) for name, value in self.extras.items()}
        return _restore_outcome, (self.outputs, serialized_extras, self.seconds, self.cause, self.details)


class MalformedResult(NamedTuple):
    """A return value that does not match the `OutputSpec`. `message` describes this programming error.

    Once the function has succeeded, such a value is attributed to a solver that has aborted, and is stored as a
    failure. Its cause is then the shorter `cause`, if that is set.
    """

    message: str
    cause: str | None = None


def create_failure(cause: str, seconds: float = 0.0, details: str = "") -> CallOutcome:
    return CallOutcome({}, {}, seconds, cause, details)


def create_timeout_failure(timeout: float, seconds: float) -> CallOutcome:
    return create_failure(f"{TIMEOUT_CAUSE_PREFIX}{timeout:g} s", seconds)


def is_unmeasured(output: Any) -> bool:
    """Return whether `output`, a value of `CallOutcome.outputs`, is a list that contains NaN."""
    return isinstance(output, list) and any(map(math.isnan, output))


def parse_return_value(return_value: Any, output_spec: OutputSpec, seconds: float) -> CallOutcome | MalformedResult:
    """Convert the function's `return_value` into an outcome. An output of None, NaN or an empty array is a failure."""
    sizes, has_named_outputs, shape_requirements = output_spec
    is_mapping = True
    if has_named_outputs and hasattr(return_value, "_asdict"):  # a named tuple
        values_by_name = dict(return_value._asdict())
    elif isinstance(return_value, Mapping) or (has_named_outputs and hasattr(return_value, "keys")):  # or a pandas row
        values_by_name = dict(return_value)
    else:
        is_mapping = False
        values_by_name = {next(iter(sizes)): return_value}
    extras = {str(name): value for name, value in values_by_name.items() if name not in sizes}
    arrays = {name: _to_real_array(values_by_name.get(name)) for name in sizes}

    # A missing value is a failure even if other outputs are malformed.
    for name, size in sizes.items():
        if size and name in values_by_name:
            requirements = shape_requirements.get(name, ())
            if missing_value := _describe_missing_value(values_by_name[name], arrays[name], requirements):
                cause = f"The function returned {missing_value}"
                if is_mapping and (has_named_outputs or name != "F"):
                    cause += f" in {name}"
                return CallOutcome({}, extras, seconds, cause)

    outputs: dict[str, Any] = {}
    for name, array in arrays.items():
        if not has_named_outputs:
            if array is None or array.size != sizes[name]:
                return MalformedResult(_describe_size_error(name, values_by_name, sizes))
            outputs[name] = array.ravel().tolist()
        elif array is None or array.size == 0:
            if not is_mapping:
                return MalformedResult(_describe_return_type_error(return_value, sizes))
            if name in values_by_name:
                return MalformedResult(_describe_output_type_error(name, values_by_name[name]))
            return MalformedResult(_describe_missing_output(name, values_by_name, sizes))
        elif shape_error := describe_shape_error(array.squeeze().shape, shape_requirements.get(name, ())):
            cause = f"The function's {name!r} {shape_error}"
            message = f"{cause}. Correct the function or the problem definition. To report a failure, return None."
            return MalformedResult(message, cause)
        else:
            outputs[name] = to_output_value(array)
    return CallOutcome(outputs, extras, seconds)


def to_output_value(array: Array) -> Array | list[float]:
    """Convert a named output into its form in `CallOutcome.outputs`: a list for one element, and otherwise an array."""
    return array.squeeze() if array.size > 1 else array.ravel().tolist()


def describe_shape_error(output_shape: tuple[int, ...], requirements: Sequence[ShapeRequirement]) -> str | None:
    """Return None if a named output may have `output_shape`, and otherwise a phrase that follows its name."""
    if math.prod(output_shape) > MAX_OUTPUT_ELEMENTS:
        return f"has {format_shape(output_shape)}, and the limit is {MAX_OUTPUT_ELEMENTS:,} numbers"
    for requirement in requirements:
        if mismatch := requirement.describe_mismatch(output_shape):
            return mismatch
    return None


def has_missing_elements(array: Array, requirements: Sequence[ShapeRequirement]) -> bool:
    """Return whether an output has NaN in an element that is fitted, constrained or optimized."""
    is_nan = np.isnan(array).squeeze()
    if not is_nan.any():
        return False
    if not requirements or describe_shape_error(is_nan.shape, requirements):  # no mask applies
        return True
    return any((is_nan & requirement.to_mask()).any() for requirement in requirements)


def format_shape(shape: tuple[int, ...]) -> str:
    """Format `shape` for a message, such as "1 number" or "3 by 20 numbers"."""
    if math.prod(shape) == 1:
        return "1 number"
    dimensions = " by ".join(f"{size:,}" for size in shape)
    return f"{dimensions} numbers"


def _restore_outcome(
    outputs: dict[str, Any],
    serialized_extras: dict[str, SerializedExtra],
    seconds: float,
    cause: str | None,
    details: str,
) -> CallOutcome:
    extras = {name: deserialize_extra(extra) for name, extra in serialized_extras.items()}
    return CallOutcome(outputs, extras, seconds, cause, details)


def _can_broadcast(shape: tuple[int, ...], target_shape: tuple[int, ...]) -> bool:
    if len(shape) > len(target_shape):
        return False
    return all(size in (1, target_size) for size, target_size in zip(reversed(shape), reversed(target_shape)))


def _to_real_array(value: object) -> Array | None:
    """Return a copy of `value` as an array of floats, or None if it is not real. None gives an empty array."""
    if value is None:
        return np.empty(0)
    try:
        array = np.asarray(replace_missing_with_nan(value))
        return None if array.dtype.kind in "USc" else array.astype(float)  # str, bytes and complex are rejected
    except TypeError, ValueError:
        return None


def _is_complex(value: object) -> bool:
    with suppress(TypeError, ValueError):
        return np.iscomplexobj(value)
    return False


def _describe_missing_value(value: object, array: Array | None, requirements: Sequence[ShapeRequirement]) -> str | None:
    """Return how an output signals a failure, or None if it does not. `array` is `_to_real_array(value)`."""
    if value is None:
        return "None"
    if array is None:
        return None
    if array.size == 0:
        return "an empty array"
    return "NaN" if has_missing_elements(array, requirements) else None


def _describe_size_error(name: str, values_by_name: dict[Any, object], sizes: dict[str, int]) -> str:
    """Return the error message for an F, G or H that does not consist of `sizes[name]` real numbers."""
    value = values_by_name.get(name)
    actual = "missing" if value is None else f"{value!r:.80}"
    if values_by_name and values_by_name.keys().isdisjoint(sizes):
        keys = ", ".join(map(repr, values_by_name))
        hint = f"It returned the keys {keys:.300}. Name the objective among them with minimize= or maximize=."
    elif _is_complex(value):
        hint = "The numbers must be real, not complex."
    else:
        hint = f"Correct the function, or BlackBox's {_SIZE_PARAMETERS[name]}={sizes[name]}."
    return f"The function must return {_describe_expected_outputs(sizes)}, but its {name} was {actual}. {hint}"


def _describe_expected_outputs(sizes: dict[str, int]) -> str:
    descriptions = {}
    for name, size in sizes.items():
        if size:
            descriptions[name] = "a number" if size == 1 else f"{size} numbers"
    if len(descriptions) == 1:
        return next(iter(descriptions.values()))
    items = ", ".join(f'"{name}": {description}' for name, description in descriptions.items())
    return f"a dict {{{items}}}"


def _describe_return_type_error(return_value: object, sizes: dict[str, int]) -> str:
    expected_keys = ", ".join(map(repr, sizes))
    return (
        f"The function must return a dict with the keys {expected_keys}, got {return_value!r:.80}. "
        "A named tuple or a pandas Series is also accepted, as is a real number or an array for a single output."
    )


def _describe_output_type_error(name: str, value: object) -> str:
    message = f"The function must return a real number or an array of them as {name!r}, got {value!r:.80}."
    if _is_complex(value):
        message += " Return the real and the imaginary part as two outputs."
    return message


def _describe_missing_output(name: str, values_by_name: dict[Any, object], sizes: dict[str, int]) -> str:
    returned_names = [str(key) for key in values_by_name]
    actual = ", ".join(map(repr, returned_names)) or "an empty dict"
    sentences = [f"The function must return the output {name!r}, got {actual:.1000}."]
    extra_names = [returned_name for returned_name in returned_names if returned_name not in sizes]
    if close_matches := difflib.get_close_matches(name, extra_names, n=1):
        sentences.append(f"Did you mean {close_matches[0]!r}?")
    sentences.append(_MISSING_OBJECTIVE_HINT if name == "F" else _OUTPUT_NAME_HINT)
    return " ".join(sentences)

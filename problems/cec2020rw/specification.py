"""The types that declare the CEC 2020 real-world problems, and factories of their variables."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

from ..base import Array


class RealWorldOutputs(NamedTuple):
    """The objective, the inequalities g <= 0 and the equalities h = 0, each with shape (n_points,)."""

    objective: Array
    inequalities: Sequence[Any] = ()
    equalities: Sequence[Any] = ()


class RealWorldVariable(NamedTuple):
    """A named variable with its bounds.

    An integer variable is rounded before evaluation. If it has a `lookup_table`, it is a one-based index into that.
    """

    name: str
    lower: float
    upper: float
    is_integer: bool = False
    lookup_table: Sequence[float] = ()


class RealWorldProblemSpec(NamedTuple):
    """A real-world problem's title, function, variables and best-known value.

    `function` takes one array of shape (n_points,) per variable, in the order of `variables`.
    """

    title: str
    function: Callable[..., RealWorldOutputs]
    variables: list[RealWorldVariable]
    best_f: float


def create_integer_variable(name: str, minimum: int, maximum: int) -> RealWorldVariable:
    """Create an integer variable from `minimum` to `maximum`.

    As in the reference implementation, the bounds are widened by 0.49, so that the extreme values are about as likely
    to be sampled as the others.
    """
    return RealWorldVariable(name, round(minimum - 0.49, 2), round(maximum + 0.49, 2), is_integer=True)


def create_binary_variable(name: str) -> RealWorldVariable:
    """Create a variable that is 0 or 1, with the reference implementation's bounds.

    Values in [-0.51, -0.5] round to -1.
    """
    return RealWorldVariable(name, -0.51, 1.49, is_integer=True)


def create_lookup_variable(name: str, lookup_table: Sequence[float]) -> RealWorldVariable:
    """Create an integer variable that is a one-based index into `lookup_table`."""
    return create_integer_variable(name, 1, len(lookup_table))._replace(lookup_table=lookup_table)


def create_numbered_variables(lower: Iterable[float], upper: Iterable[float]) -> list[RealWorldVariable]:
    """Create real variables named x1, x2 and so on, for problems whose definitions give no other names."""
    return [RealWorldVariable(f"x{number}", *bounds) for number, bounds in enumerate(zip(lower, upper), 1)]


def index_from_one(columns: Sequence[Array]) -> dict[int, Any]:
    """Return the `columns` by one-based index, so that x[i] is the definition's x_i."""
    return dict(enumerate(columns, 1))

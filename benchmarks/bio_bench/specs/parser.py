"""The syntax of algorithms and problems: ``NAME``, ``NAME(key=value, ...)``, ``NAME+switch``, ``file.py:name``."""

import ast
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from bio_bench.exceptions import StudyError
from bio_bench.specs.user_modules import UserModule
from pymoo_bio import Epsilon, Feasibility, Penalty
from pymoo_bio.blackbox.execution.serialization import serialize_object
from pymoo_bio.core.parameters import format_name_with_options

SWITCHES = ("unbiased", "polish")
"""The Boolean parameters that a suffix sets to True, as in NAME+polish."""

_SWITCH_PATTERN = re.compile(rf"\+({'|'.join(SWITCHES)})(?=$|[(+])", re.IGNORECASE)
_FILE_SPEC_PATTERN = re.compile(r"(?P<path>.+\.py):(?P<spec>[^/\\]*(\(.*)?)", re.DOTALL | re.IGNORECASE)
_CONSTRAINT_HANDLER_CLASSES = {cls.__name__: cls for cls in (Epsilon, Feasibility, Penalty)}


class LabelledInput(NamedTuple):
    """One algorithm or problem as the user has passed it, with its `label` if it was a dict's value."""

    label: str | None
    text_or_object: Any


class ParsedSpec(NamedTuple):
    """The parts of a specification string. `path` is that of the user's file that defines `name`, if any."""

    name: str
    options: dict[str, Any]
    path: str | None = None


@dataclass
class BenchmarkSpec:
    """The specification of an algorithm or a problem.

    `name_or_object` is a built-in name, a name in `user_module`, or a user's instance, class or factory.
    """

    label: str
    name_or_object: Any
    options: dict[str, Any] = field(default_factory=dict)
    user_module: UserModule | None = None

    @property
    def builtin_name(self) -> str | None:
        """The name of a built-in algorithm or problem, or None for a user-defined one."""
        if isinstance(self.name_or_object, str) and self.user_module is None:
            return self.name_or_object
        return None

    def load_user_object(self) -> Any:
        """Return the object from `user_module`, which is imported if necessary, or else `name_or_object` itself."""
        if self.user_module:
            return self.user_module.load_object(self.name_or_object)
        return self.name_or_object

    def validate_serializable(self) -> None:
        """Raise `StudyError` if this specification cannot be pickled for a worker process."""
        try:
            serialize_object(self)
        except Exception as error:
            raise StudyError(
                f"{self.label} cannot be serialized for worker processes ({error}). "
                "Pass a factory function that creates the object, or use jobs=1 without a scheduler."
            ) from None


def split_inputs(inputs: object) -> list[LabelledInput]:
    """Split a comma-separated string, a list, a dict by label, or a single object into algorithms or problems."""
    if isinstance(inputs, Mapping):
        return [LabelledInput(str(label), item) for label, item in inputs.items()]
    items = inputs if isinstance(inputs, list | tuple) else [inputs]
    labelled_inputs = []
    for item in items:
        parts = _split_at_top_level_commas(item) if isinstance(item, str) else [item]
        labelled_inputs += [LabelledInput(None, part) for part in parts]
    return labelled_inputs


def parse_spec(text: str) -> ParsedSpec:
    """Parse one specification string. Each switch becomes an option with the value True."""
    text = text.strip()
    path = None
    if match := _FILE_SPEC_PATTERN.fullmatch(text):
        path = match["path"]
        text = match["spec"]
    elif text.lower().endswith(".py"):
        raise StudyError(
            f"A file path must be followed by a colon and the name of an object, as in {text}:my_problem, got {text!r}."
        )
    switches = {switch.lower(): True for switch in _SWITCH_PATTERN.findall(text)}
    text = _SWITCH_PATTERN.sub("", text)
    name, parenthesis, arguments = text.partition("(")
    options = {}
    if parenthesis:
        try:
            options = _parse_keyword_arguments(ast.parse(f"f({arguments}", mode="eval").body)
        except (SyntaxError, ValueError, TypeError) as error:
            raise StudyError(
                f"Cannot parse the options of {text!r} ({error}). Use the syntax SDARO(pop_size=20, scramble=False)."
            ) from None
    return ParsedSpec(name.strip(), options | switches, path)


def format_label(name: str, options: Mapping[str, Any]) -> str:
    """Return the canonical label of an algorithm, which `parse_spec` converts back to `name` and `options`."""
    switches = [switch for switch in SWITCHES if options.get(switch) is True]
    keyword_options = {key: value for key, value in options.items() if key not in switches}
    return "+".join([format_name_with_options(name, keyword_options), *switches])


def add_paths_to_duplicate_labels(specs: Sequence[BenchmarkSpec]) -> None:
    """Prefix the file's path to the label of each of `specs` that is from a user's file and has a duplicate label."""
    label_counts = Counter(spec.label for spec in specs)
    for spec in specs:
        if spec.user_module and label_counts[spec.label] > 1:
            spec.label = f"{spec.user_module.unresolved_path}:{spec.label}"


def _parse_keyword_arguments(call: ast.expr) -> dict[str, Any]:
    if not isinstance(call, ast.Call) or call.args or not isinstance(call.func, ast.Name):
        raise ValueError("only key=value pairs are allowed")
    return {str(keyword.arg): _parse_value(keyword.value) for keyword in call.keywords}


def _parse_value(node: ast.expr) -> Any:
    """Return the value of a literal, an unquoted word, or a constraint handler such as ``Epsilon(until=0.3)``."""
    if isinstance(node, ast.Name):  # a shell removes the quotes of constraint_handling='epsilon'
        return {"true": True, "false": False}.get(node.id, node.id)
    if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) and node.func.id in _CONSTRAINT_HANDLER_CLASSES:
        return _CONSTRAINT_HANDLER_CLASSES[node.func.id](**_parse_keyword_arguments(node))
    try:
        return ast.literal_eval(node)
    except ValueError:
        raise ValueError(
            "an option value must be a Python literal, an identifier or a call of a constraint handler "
            f"({', '.join(_CONSTRAINT_HANDLER_CLASSES)}), got {ast.unparse(node):.80}"
        ) from None


def _split_at_top_level_commas(text: str) -> list[str]:
    """Split `text` at the commas outside parentheses and brackets, and drop empty parts."""
    parts = [""]
    depth = 0
    for character in text:
        if character in "([":
            depth += 1
        elif character in ")]":
            depth -= 1
        if character == "," and depth == 0:
            parts.append("")
        else:
            parts[-1] += character
    return [part.strip() for part in parts if part.strip()]

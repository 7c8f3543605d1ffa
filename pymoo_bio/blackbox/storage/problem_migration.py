"""Migrates a journal's rows to a problem whose bounds, options, objectives or constraints may have changed.

Changes of the file format are handled by `migrations`.
"""

import json
import math
import warnings
from pathlib import Path
from typing import Any, NoReturn

from pymoo_bio.blackbox.definition.objectives import deserialize_optimization_config
from pymoo_bio.blackbox.definition.problem import NormalizedPoint, ProblemDefinition
from pymoo_bio.blackbox.definition.search_space import StoredPoint
from pymoo_bio.blackbox.execution.outcome import CallOutcome, MalformedResult, parse_return_value
from pymoo_bio.blackbox.storage import schema
from pymoo_bio.blackbox.storage.schema import ADDED_VERSION_ID, EvaluationRecord, JournalContents
from pymoo_bio.exceptions import InputWarning, JournalError

_MISSING_OUTPUT_CAUSE = "The stored result lacks a number that the problem now needs"
"""The failure cause of a successful call that lacks a value which the current problem requires.

Its outputs are kept as extras, so that a later migration can restore it. Journals store this text.
"""


class ProblemMigration:
    """Converts rows that were written for `stored_description` to `definition`.

    It raises JournalError, naming `path`, if the two problems are incompatible.
    """

    def __init__(self, stored_description: dict[str, Any], definition: ProblemDefinition, path: Path | None) -> None:
        self._stored_description = stored_description
        self._definition = definition
        self._path = path
        description = definition.description

        stored_names = [variable["name"] for variable in stored_description["variables"]]
        names = [variable["name"] for variable in description["variables"]]
        self._validate_variable_names(stored_names, names)
        self._validate_option_order()
        self._stored_indices = [stored_names.index(name) for name in names]

        stored_output_spec = deserialize_optimization_config(stored_description).output_spec
        self.has_changed_outputs = stored_output_spec != definition.optimization_config.output_spec
        has_named_outputs = stored_description.get("goals") or description["goals"]
        if self.has_changed_outputs and not has_named_outputs:
            self._raise_incompatible(
                f"other outputs: it has the sizes {json.dumps(stored_description['sizes'])}, "
                f"but this problem has {json.dumps(description['sizes'])}"
            )

        has_changed_variables = json.dumps(stored_description["variables"]) != json.dumps(description["variables"])
        # The journal does not store an input constraint, so it may have changed if either problem has one.
        has_input_constraint = description["has_rule"] or stored_description.get("has_rule", False)
        self.is_needed = has_changed_variables or self.has_changed_outputs or has_input_constraint

    def migrate_contents(self, contents: JournalContents) -> JournalContents:
        if self.is_needed:
            contents = contents._replace(
                records=[self.migrate_record(record) for record in contents.records],
                outdated_records=[
                    self.migrate_record(record, is_outdated=True) for record in contents.outdated_records
                ],
            )
        return contents._replace(
            problem_description=self._definition.description,
            pending_designs=self._migrate_designs(contents.pending_designs),
            resolved_designs=self._migrate_designs(contents.resolved_designs),
        )

    def migrate_point(self, stored_point: StoredPoint) -> NormalizedPoint:
        """Return `stored_point` as the current problem stores it, and whether that problem excludes it."""
        return self._definition.normalize_point([stored_point[index] for index in self._stored_indices])

    def migrate_record(self, record: EvaluationRecord, is_outdated: bool = False) -> EvaluationRecord:
        """Return `record` as the current problem stores it. If nothing changes, return the same object."""
        point, is_excluded = self.migrate_point(record.point)
        outcome = record.outcome
        if self.has_changed_outputs and outcome.cause in (None, _MISSING_OUTPUT_CAUSE):
            outcome = self._migrate_outcome(record, is_outdated)
        is_excluded = is_excluded or outcome.is_partial
        if repr(point) == repr(record.point) and is_excluded == record.is_excluded and outcome is record.outcome:
            return record
        return record._replace(point=point, outcome=outcome, is_excluded=is_excluded)

    def warn_if_option_order_unverifiable(self) -> None:
        """Warn about each choice with equal labels whose options also lack distinct stored digests ("marks")."""
        for name, digests in self._definition.description["marks"].items():
            if "marks" not in self._stored_description or len(set(digests)) < len(digests):
                warnings.warn(
                    f"{self._path} cannot distinguish the options of {name!r}, some of which have equal labels, and "
                    "assumes that their order is unchanged. To avoid this assumption, declare unique strings as the "
                    "options, and map them to the objects in the function.",
                    InputWarning,
                    stacklevel=2,
                )

    def _migrate_designs(self, designs: dict[int, StoredPoint]) -> dict[int, StoredPoint]:
        return {number: self.migrate_point(stored_point).point for number, stored_point in designs.items()}

    def _migrate_outcome(self, record: EvaluationRecord, is_outdated: bool) -> CallOutcome:
        """Return the outcome of `record` with the outputs that the current problem requires.

        An extra output can become an objective or a constrained output, and vice versa.
        """
        config = self._definition.optimization_config
        output_spec = config.output_spec
        values = record.outcome.extras | record.outcome.unwrapped_outputs
        measured_sizes = {
            name: size
            for name, size in output_spec.sizes.items()
            if not (output_spec.has_named_outputs and _is_unmeasured(record, values.get(name)))
        }
        outcome: CallOutcome | MalformedResult
        if measured_sizes:
            outcome = parse_return_value(values, output_spec._replace(sizes=measured_sizes), record.outcome.seconds)
        else:
            outcome = CallOutcome({}, values)

        if isinstance(outcome, CallOutcome) and outcome.cause is None:
            outputs = {name: outcome.outputs.get(name, [math.nan]) for name in output_spec.sizes}
            extras = {name: value for name, value in outcome.extras.items() if name not in outputs}
            return outcome._replace(outputs=outputs, extras=extras)

        has_all_names = output_spec.sizes.keys() <= values.keys()
        has_missing_elements = isinstance(outcome, CallOutcome) and has_all_names
        if has_missing_elements or is_outdated or record.outcome.cause is not None:
            return CallOutcome({}, values, record.outcome.seconds, _MISSING_OUTPUT_CAUSE)
        if isinstance(outcome, MalformedResult) and output_spec.shape_requirements and has_all_names:
            first_sentence = outcome.message.partition(". ")[0]
            self._raise_incompatible(f"other outputs. In its evaluation {record.number}: {first_sentence}")
        stored_names = deserialize_optimization_config(self._stored_description).output_names
        self._raise_incompatible(
            f"other outputs: {stored_names}. "
            f"Its evaluation {record.number} does not have a number for each of {config.output_names}"
        )

    def _validate_variable_names(self, stored_names: list[str], names: list[str]) -> None:
        added_names = [name for name in names if name not in stored_names]
        removed_names = [name for name in stored_names if name not in names]
        changes = []
        if added_names:
            changes.append(f"adds {added_names}")
        if removed_names:
            changes.append(f"removes {removed_names}")
        if changes:
            raise JournalError(
                f"{self._path} was written for other variables: this problem {' and '.join(changes)}. The journal is "
                "unchanged. To make a variable constant, give it equal bounds or a single option. Otherwise use "
                "another journal, and pass the old history(), with a column for each new variable, as the algorithm's "
                "sampling."
            )

    def _validate_option_order(self) -> None:
        """Raise JournalError if options with equal labels were reordered, since only their indices identify them."""
        description = self._definition.description
        stored_options = _get_options_by_variable(self._stored_description)
        options = _get_options_by_variable(description)
        for name, stored_digests in self._stored_description.get("marks", {}).items():
            digests = description["marks"].get(name, stored_digests)
            # An unknown digest is an edited option, which is treated as a change of the function, and not as a move.
            is_reordered = any(
                digest != stored_digest and (digest in stored_digests or stored_digest in digests)
                for stored_digest, digest in zip(stored_digests, digests)
            )
            if is_reordered or options[name][: len(stored_digests)] != stored_options[name]:
                self._raise_incompatible(
                    f"other variables: the options of {name!r}, some of which have equal labels, were in another order"
                )

    def _raise_incompatible(self, difference: str) -> NoReturn:
        raise JournalError(
            f"{self._path} was written for {difference}. The journal is unchanged. "
            "Restore the previous declaration, or use another journal."
        )


def validate_journal_file(path: Path, definition: ProblemDefinition) -> None:
    """Raise JournalError if the file at `path` is incompatible with `definition`. Do not modify or lock it."""
    with schema.open_for_reading(path) as db:
        if format_version := schema.read_format_version(db, path):
            migration = ProblemMigration(schema.read_problem_description(db), definition, path)
            if migration.has_changed_outputs:
                migration.migrate_contents(schema.read_contents(db, format_version))


def read_migrated_contents(path: Path, definition: ProblemDefinition) -> JournalContents:
    """Return the contents of the file at `path`, migrated to `definition`. Do not modify or lock it.

    A missing or empty file has empty contents.
    """
    if not (path.is_file() and path.stat().st_size):
        return schema.create_empty_contents(definition.description)
    contents = schema.read_journal(path)
    return ProblemMigration(contents.problem_description, definition, path).migrate_contents(contents)


def _get_options_by_variable(problem_description: dict[str, Any]) -> dict[str, list[Any]]:
    return {variable["name"]: variable.get("options", []) for variable in problem_description["variables"]}


def _is_unmeasured(record: EvaluationRecord, value: object) -> bool:
    """Return whether `value` is an empty cell of an added `record`, either among its outputs or among its extras."""
    return record.version_id == ADDED_VERSION_ID and isinstance(value, float) and math.isnan(value)

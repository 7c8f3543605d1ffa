"""Selection of the training set of the global models. Its size is limited, so that the fitting time stops growing."""

from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from pymoo_bio.core.bayesian.config import GlobalStepConfig, NoiseModelConfig
from pymoo_bio.core.bayesian.observations import Observations, compute_robust_scale
from pymoo_bio.core.points import Array
from pymoo_bio.core.survival import compute_pareto_ranks


class ObservationGroups(NamedTuple):
    """A partition of some observations into groups. The mean of each group is one training point."""

    rows: Array
    """The rows of the observations that belong to a group."""

    group_indices: Array
    """The group of each of the `rows`."""

    representative_rows: Array
    """One row of each group."""

    is_mixed: Array
    """A mask of the groups that are clusters of several designs. The others consist of replicates of one design."""

    relative_variances: Array | None = None
    """A factor of the noise variance for each group, if some are less informative than others."""

    @staticmethod
    def from_single_rows(rows: Array) -> ObservationGroups:
        """Create one group for each of the `rows`."""
        return ObservationGroups(rows, np.arange(len(rows)), rows, np.zeros(len(rows), bool))

    def filter_rows(self, is_kept: Array) -> ObservationGroups:
        """Return the non-empty groups of the rows that `is_kept` marks. The mask covers all observations."""
        is_kept_member = is_kept[self.rows]
        rows = self.rows[is_kept_member]
        kept_groups, first_indices, group_indices = np.unique(
            self.group_indices[is_kept_member], return_index=True, return_inverse=True
        )
        old_representatives = self.representative_rows[kept_groups]
        representative_rows = np.where(is_kept[old_representatives], old_representatives, rows[first_indices])
        variances = None if self.relative_variances is None else self.relative_variances[kept_groups]
        return ObservationGroups(rows, group_indices, representative_rows, self.is_mixed[kept_groups], variances)

    def compute_means(self, table: Array) -> Array:
        """Compute each group's mean of a two-dimensional `table`, which has one row for each of the `rows`."""
        if len(self.rows) == len(self.representative_rows):
            return table[np.argsort(self.group_indices)]
        sums = np.zeros((len(self.representative_rows), table.shape[1]))
        np.add.at(sums, self.group_indices, table)
        return sums / np.bincount(self.group_indices)[:, None]


class _Clustering(NamedTuple):
    """The index of each cluster's central point, and the cluster of each point."""

    center_indices: Array
    labels: Array


def select_training_groups(observations: Observations) -> ObservationGroups:
    """Select the training set: a subset of noise-free observations, or a grouping of all noisy ones.

    Under noise, a subset that prefers good values would be biased towards favourable noise.
    """
    if not observations.is_noisy:
        return ObservationGroups.from_single_rows(_select_training_subset(observations))

    # These weights put different categories, and failures and successes, further apart than any numeric values.
    weighted_U = observations.U * np.where(observations.cube.is_categorical, 2, 1)
    features = np.column_stack([weighted_U, 1e3 * ~observations.is_informative])
    _, first_rows, design_indices = np.unique(features, axis=0, return_index=True, return_inverse=True)
    design_indices = design_indices.ravel()
    rows = np.arange(len(features))
    replicate_groups = ObservationGroups(rows, design_indices, first_rows, np.zeros(len(first_rows), bool))
    if len(first_rows) <= GlobalStepConfig.max_training_points:
        return replicate_groups

    mean_ranks = replicate_groups.compute_means(_rank_observations(observations)[:, None])[:, 0]
    center_designs, labels = _cluster_points(features[first_rows], ranks=np.argsort(np.argsort(mean_ranks)))
    clusters = ObservationGroups(rows, labels[design_indices], first_rows[center_designs], np.bincount(labels) > 1)

    # Atypical designs get groups of their own, so that an outlier among them can be detected.
    atypical_designs = np.setdiff1d(design_indices[_find_atypical_rows(observations, clusters)], center_designs)
    labels[atypical_designs] = len(center_designs) + np.arange(len(atypical_designs))
    representative_rows = first_rows[np.append(center_designs, atypical_designs)]
    return ObservationGroups(rows, labels[design_indices], representative_rows, np.bincount(labels) > 1)


def _rank_observations(observations: Observations) -> Array:
    """Return each row's rank, from 0 for the best: by violation, then by merit or Pareto rank, then latest first."""
    if observations.n_obj == 1:
        scores = observations.merit
    else:
        scores = compute_pareto_ranks(np.nan_to_num(observations.objectives, nan=np.inf))
    return np.argsort(np.lexsort((-np.arange(len(scores)), scores, observations.violation)))


def _select_training_subset(observations: Observations) -> Array:
    """Return the rows to fit. If there are too many, drop those that are close to a better one, poor ones first."""
    if len(observations.U) <= GlobalStepConfig.max_training_points:
        return np.arange(len(observations.U))
    ranks = _rank_observations(observations)
    distances_to_better = cdist(observations.U, observations.U)
    distances_to_better[ranks[:, None] <= ranks] = np.inf
    priorities = distances_to_better.min(axis=1) / (1 + GlobalStepConfig.rank_penalty * ranks / len(ranks))
    return np.argsort(-priorities, kind="stable")[: GlobalStepConfig.max_training_points]


def _cluster_points(features: Array, ranks: Array) -> _Clustering:
    """Cluster the rows of `features` by farthest-point traversal, with more clusters among the best `ranks`."""
    weights = (1 + ranks + NoiseModelConfig.rank_weight_offset) ** -NoiseModelConfig.rank_weight_exponent
    center_indices = []
    labels = np.zeros(len(features), int)
    min_distances = np.full(len(features), np.inf)
    center_index = int(ranks.argmin())
    for label in range(GlobalStepConfig.max_training_points):
        center_indices.append(center_index)
        distances = cdist(features, features[[center_index]])[:, 0]
        labels[distances < min_distances] = label
        min_distances = np.minimum(min_distances, distances)
        center_index = int((weights * min_distances).argmax())
    return _Clustering(np.array(center_indices), labels)


def _find_atypical_rows(observations: Observations, groups: ObservationGroups) -> Array:
    """Return the rows in which an output differs most from its group's mean, in units of its robust scale."""
    outputs = np.nan_to_num(observations.modelled_outputs)
    z_scores = np.abs(outputs - groups.compute_means(outputs)[groups.group_indices]) / compute_robust_scale(outputs)
    z_scores[np.isnan(observations.modelled_outputs)] = 0.0
    return np.argsort(-z_scores.max(axis=1), kind="stable")[: NoiseModelConfig.max_isolated_rows]

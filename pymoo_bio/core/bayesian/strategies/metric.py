"""The shape of the trust region, which adapts to a narrow valley of the objective in any direction."""

from typing import NamedTuple

import numpy as np

from pymoo_bio.core.bayesian.config import TrustRegionMetricConfig
from pymoo_bio.core.points import Array


class TrustRegionMetric(NamedTuple):
    """The relative `axis_lengths` of a trust region, along the variables or along the columns of a `rotation`."""

    axis_lengths: Array
    rotation: Array | None = None

    def transform_offsets(self, offsets: Array) -> Array:
        """Map `offsets` in the unit cube to coordinates in which the trust region is a cube."""
        rotated_offsets = offsets if self.rotation is None else offsets @ self.rotation
        return rotated_offsets / self.axis_lengths

    def to_axis_aligned(self) -> TrustRegionMetric:
        """Return the metric without a rotation that has the same extent along each variable."""
        if self.rotation is None:
            return self
        return TrustRegionMetric(np.linalg.norm(self.rotation * self.axis_lengths, axis=1))

    def adapt_to_curvature(self, U: Array, gradients: Array) -> TrustRegionMetric:
        """Return a metric nearer to the level sets of the Hessian, which is regressed from the `gradients` at `U`."""
        config = TrustRegionMetricConfig
        offsets = self.transform_offsets(U - U.mean(axis=0))
        # A gradient is multiplied by the axis lengths where an offset is divided by them.
        gradient_offsets = self.transform_offsets(gradients - gradients.mean(axis=0)) * self.axis_lengths**2
        gram = offsets.T @ offsets
        ridge = config.ridge_penalty * np.trace(gram) * np.eye(len(gram))
        hessian = np.linalg.solve(gram + ridge, offsets.T @ gradient_offsets)
        if not (np.isfinite(hessian).all() and hessian.any()):
            return self

        eigenvalues, eigenvectors = np.linalg.eigh(hessian + hessian.T)
        curvatures = np.maximum(np.abs(eigenvalues) / np.abs(eigenvalues).max(), config.min_relative_curvature)
        axes = np.diag(self.axis_lengths) if self.rotation is None else self.rotation * self.axis_lengths
        rotation, axis_lengths, _ = np.linalg.svd(axes @ (eigenvectors * curvatures ** (-config.learning_rate / 2)))
        axis_lengths = np.maximum(axis_lengths, axis_lengths[0] / config.max_aspect_ratio) ** config.decay_exponent
        return TrustRegionMetric(axis_lengths / np.exp(np.log(axis_lengths).mean()), rotation)

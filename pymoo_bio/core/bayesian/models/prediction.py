"""The result types of the models' predictions."""

from typing import NamedTuple

from pymoo_bio.core.points import Array


class Prediction(NamedTuple):
    """The posterior mean and standard deviation, without the noise. The first axis of each runs over the points."""

    mean: Array
    std: Array


class PredictionWithGradients(NamedTuple):
    """The posterior at one point, with its gradients. The first axis of each field runs over the outputs."""

    mean: Array
    std: Array
    mean_gradient: Array
    std_gradient: Array


class PointCovariances(NamedTuple):
    """The terms that the outputs of a shared-kernel GP have in common at one point, with their gradients by z."""

    covariances: Array
    """The prior covariances with the n training points, of shape (n,)."""

    covariance_gradients: Array
    """Their gradients, of shape (n, k)."""

    std: float
    """The posterior standard deviation."""

    std_gradient: Array
    """Its gradient, of shape (k,)."""

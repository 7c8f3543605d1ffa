"""The training of a small multi-layer perceptron on the parity of three bits."""

import itertools

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit

from ..base import Array, BenchmarkProblem, convert_point_to_batch

_SOURCE = "Mirjalili (2015), Applied Intelligence 43(1), 150-161, the XOR data set"

_INPUT_COUNT = 3
_HIDDEN_COUNT = 7
_PATTERNS = np.array(list(itertools.product((0.0, 1.0), repeat=_INPUT_COUNT)))
_IS_ODD = _PATTERNS.sum(axis=1) % 2 == 1

_HIDDEN_NEURON_NAMES = [f"hidden{number}" for number in range(1, _HIDDEN_COUNT + 1)]
_VARIABLE_NAMES = [
    *(f"input{number}_to_{neuron}" for neuron in _HIDDEN_NEURON_NAMES for number in range(1, _INPUT_COUNT + 1)),
    *(f"{neuron}_to_output" for neuron in _HIDDEN_NEURON_NAMES),
    *(f"{neuron}_bias" for neuron in _HIDDEN_NEURON_NAMES),
    "output_bias",
]

# The best point from this project's runs of a gradient-based optimizer. It is neither published nor proven optimal.
_BEST_MSE = 1.42240311e-13
_BEST_X = [
    10, -10, -9.993121,
    10, -10, 9.993122,
    5.24424, 5.24424, 9.729191,
    -10, 10, 9.993122,
    10, -10, 9.993122,
    10, 10, -10,
    5.24424, 5.24424, 9.729191,
    -10, 10, -10, 10, 10, 10, -10,
    4.997829, -4.99783, -10, -4.997831, -4.99783, -5.008229, -10,
    -4.983952,
]  # fmt: skip


class ParityNetworkProblem(BenchmarkProblem):
    """Minimize the mean squared error of a 3-7-1 network of logistic neurons on the eight patterns of three bits."""

    def __init__(self, name: str) -> None:
        super().__init__(name, _SOURCE, _BEST_X, _BEST_MSE, xl=-10, xu=10)

    def decode(self, x: ArrayLike) -> dict[str, float]:
        """Return the network that is evaluated for the point `x`.

        Parameters
        ----------
        x : array of shape (n_var,)
            A point, such as ``res.X``.

        Returns
        -------
        dict
            The name and value of each weight and each bias.

        Examples
        --------
        >>> from problems import get_problem
        >>> list(get_problem("applications/parity_network").decode([0] * 36))[2:4]
        ['input3_to_hidden1', 'input1_to_hidden2']
        """
        return dict(zip(_VARIABLE_NAMES, convert_point_to_batch(self, x)[0].tolist()))

    def compute_outputs(self, X: Array) -> dict[str, Array]:
        split_indices = np.cumsum([_HIDDEN_COUNT * _INPUT_COUNT, _HIDDEN_COUNT, _HIDDEN_COUNT])
        input_weights, output_weights, hidden_biases, output_bias = np.split(X, split_indices, axis=1)
        weighted_inputs = input_weights.reshape(len(X), _HIDDEN_COUNT, _INPUT_COUNT) @ _PATTERNS.T
        activations = expit(weighted_inputs + hidden_biases[:, :, None])
        logits = (output_weights[:, :, None] * activations).sum(axis=1) + output_bias
        # The error for the target 1 is expit(-logit), since 1 - expit(logit) would suffer from cancellation.
        errors = expit(np.where(_IS_ODD, -logits, logits))
        return {"F": (errors**2).mean(axis=1)}

"""The search distribution of CMA-ES, with the active covariance update.

Symbols and equation numbers are those of N. Hansen (2016), The CMA evolution strategy: a tutorial, arXiv:1604.00772.
"""

import math

import numpy as np

from pymoo_bio.core.points import Array

_MAX_FULL_COVARIANCE_VARIABLES = 100
"""With more variables, the covariance matrix is diagonal (sep-CMA-ES, Ros and Hansen 2008)."""


class CmaState:
    """The search distribution of CMA-ES, which samples a generation and adapts to its ranking.

    A sample is `mean + sigma * scales * y`, where y is normal with the covariance `C`. A shallow copy is a snapshot.

    Attributes
    ----------
    scales : Array
        A factor per variable, which the caller sets and the update does not change.
    pop_size : int
        The tutorial's lambda.
    C : Array
        The covariance matrix, or only its diagonal unless `has_full_covariance`.
    B, D : Array
        The eigenvectors of `C` as columns, and the square roots of its eigenvalues. `B` is empty if `C` is diagonal.
    p_c, p_sigma : Array
        The evolution paths of `C` and of `sigma`.
    """

    def __init__(self, mean: Array, scales: Array, sigma: float, pop_size: int) -> None:
        n = len(mean)
        self.n_var = n
        self.mean = mean
        self.scales = scales
        self.sigma = sigma
        self.pop_size = pop_size
        self.has_full_covariance = n <= _MAX_FULL_COVARIANCE_VARIABLES
        self.C: Array = np.eye(n) if self.has_full_covariance else np.ones(n)
        self.B = np.eye(n) if self.has_full_covariance else np.empty(0)
        self.D = np.ones(n)
        self.p_c = np.zeros(n)
        self.p_sigma = np.zeros(n)
        self.generation = 0
        self._set_strategy_parameters()

    def _set_strategy_parameters(self) -> None:
        n = self.n_var
        weights_prime = math.log((self.pop_size + 1) / 2) - np.log(np.arange(1, self.pop_size + 1))  # eq. 49
        positive_weights = weights_prime[weights_prime > 0]
        negative_weights = weights_prime[weights_prime <= 0]
        mu_eff = positive_weights.sum() ** 2 / (positive_weights @ positive_weights)  # eq. 8
        mu_eff_minus = negative_weights.sum() ** 2 / (negative_weights @ negative_weights)
        self.mu = len(positive_weights)
        self.mu_eff = mu_eff

        self.c_sigma = (mu_eff + 2) / (n + mu_eff + 3)  # eq. 55, with the faster rate of the cma package
        self.d_sigma = 1 + 2 * max(0, math.sqrt((mu_eff - 1) / (n + 1)) - 1) + self.c_sigma  # eq. 55
        self.chi_n = math.sqrt(n) * (1 - 1 / (4 * n) + 1 / (21 * n**2))  # E|N(0, I)| in eq. 44

        self.c_c = (4 + mu_eff / n) / (n + 4 + 2 * mu_eff / n)  # eq. 56
        rate_factor = 1.0 if self.has_full_covariance else (n + 2) / 3  # Ros and Hansen 2008
        self.c_1 = rate_factor * 2 / ((n + 1.3) ** 2 + mu_eff)  # eq. 57
        c_mu = rate_factor * 2 * (0.25 + mu_eff - 2 + 1 / mu_eff) / ((n + 2) ** 2 + mu_eff)
        self.c_mu = min(1 - self.c_1, c_mu)  # eq. 58

        alpha_mu = 1 + self.c_1 / self.c_mu  # eq. 50
        alpha_mu_eff = 1 + 2 * mu_eff_minus / (mu_eff + 2)  # eq. 51
        alpha_pos_def = (1 - self.c_1 - self.c_mu) / (n * self.c_mu)  # eq. 52
        alpha = min(alpha_mu, alpha_mu_eff, alpha_pos_def)
        self.weights = np.concatenate(  # eq. 53
            [positive_weights / positive_weights.sum(), alpha * negative_weights / -negative_weights.sum()]
        )

        self.generations_per_decomposition = max(int(0.5 / (n * (self.c_1 + self.c_mu))), 1)

    @property
    def stds(self) -> Array:
        """The standard deviation of each variable."""
        return self.sigma * self.scales * np.sqrt(self.C.diagonal() if self.has_full_covariance else self.C)

    def sample(self, rng: np.random.Generator) -> Array:
        """Draw a generation, with the shape (`pop_size`, `n_var`)."""
        Z = rng.standard_normal((self.pop_size, self.n_var))  # eq. 38
        Y = (Z * self.D) @ self.B.T if self.has_full_covariance else Z * self.D  # eq. 39
        return self.mean + self.sigma * self.scales * Y  # eq. 40

    def update(self, X: Array) -> None:
        """Adapt the distribution to the generation `X`, whose rows are sorted best first."""
        n = self.n_var
        Y = (X - self.mean) / (self.sigma * self.scales)
        Z = (Y @ self.B if self.has_full_covariance else Y) / self.D
        squared_norms = np.einsum("ij,ij->i", Z, Z) + 1e-300
        # The Mahalanobis norm of each step is clipped, since rounding may have distorted it (Hansen 2011).
        clip_factors = np.minimum((math.sqrt(n) + 2 * n / (n + 2)) / np.sqrt(squared_norms), 1.0)

        parent_weights = self.weights[: self.mu] * clip_factors[: self.mu]
        y_w = parent_weights @ Y[: self.mu]  # eq. 41
        z_w = parent_weights @ Z[: self.mu]
        self.mean = self.mean + self.sigma * self.scales * y_w  # eq. 42
        self.generation += 1

        h_sigma = self._update_sigma(self.B @ z_w if self.has_full_covariance else z_w)
        c_c = self.c_c
        self.p_c = (1 - c_c) * self.p_c + h_sigma * math.sqrt(c_c * (2 - c_c) * self.mu_eff) * y_w  # eq. 45

        weights = self.weights
        active_weights = np.where(weights > 0, weights * clip_factors**2, weights * n / squared_norms)  # eq. 46
        if self.has_full_covariance:
            rank_one = self.p_c[:, None] * self.p_c
            rank_mu = (Y.T * active_weights) @ Y
        else:
            rank_one = self.p_c**2
            rank_mu = active_weights @ Y**2
        stalled_path_correction = (1 - h_sigma) * self.c_1 * c_c * (2 - c_c)  # c_1 * delta(h_sigma)
        decay = 1 - self.c_1 - self.c_mu * weights.sum() + stalled_path_correction
        self.C = decay * self.C + self.c_1 * rank_one + self.c_mu * rank_mu  # eq. 47
        if self.generation % self.generations_per_decomposition == 0 and np.isfinite(self.C).all():
            self._decompose_covariance()

    def _update_sigma(self, whitened_step: Array) -> float:
        """Adapt `sigma` to `whitened_step`, which is C^(-1/2) y_w. Return h_sigma: 0 if sigma grows fast, else 1."""
        c_sigma = self.c_sigma
        normalization = math.sqrt(c_sigma * (2 - c_sigma) * self.mu_eff)
        self.p_sigma = (1 - c_sigma) * self.p_sigma + normalization * whitened_step  # eq. 43
        relative_norm = math.sqrt(self.p_sigma @ self.p_sigma) / self.chi_n
        self.sigma *= math.exp(min(c_sigma / self.d_sigma * (relative_norm - 1), 1.0))  # eq. 44
        debiased_norm = relative_norm / math.sqrt(1 - (1 - c_sigma) ** (2 * self.generation))
        return 1.0 if debiased_norm < 1.4 + 2 / (self.n_var + 1) else 0.0

    def _decompose_covariance(self) -> None:
        """Update `B` and `D` from `C`."""
        if self.has_full_covariance:
            eigenvalues, self.B = np.linalg.eigh(self.C)
        else:
            self.C = np.maximum(self.C, 1e-300)
            eigenvalues = self.C
        self.D = np.sqrt(np.maximum(eigenvalues, 1e-16 * eigenvalues.max()))

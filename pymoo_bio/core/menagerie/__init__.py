"""Menagerie: Bayesian optimization, a portfolio of optimizers, and a scheduler that divides the budget among them."""

from pymoo_bio.core.menagerie.algorithm import Menagerie

__all__ = ["Menagerie"]

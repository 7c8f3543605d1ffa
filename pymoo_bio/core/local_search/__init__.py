"""Adapters of SciPy's and HiGHS's solvers, for local search on the objective and for subproblems on models."""

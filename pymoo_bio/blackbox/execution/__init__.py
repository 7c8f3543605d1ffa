"""Calls the user's function in this process, in worker processes or on an executor.

This package does not import the journal. Worker processes import it, so it must not import pymoo or SciPy either.
"""

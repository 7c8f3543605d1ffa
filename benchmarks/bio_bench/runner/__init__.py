"""Runs a study: plans its runs, executes them locally or on a cluster, and stores and verifies their results."""

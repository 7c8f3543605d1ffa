"""Wrappers that add local search or multi-objective selection to any swarm algorithm."""

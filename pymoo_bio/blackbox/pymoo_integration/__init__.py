"""Connects a BlackBox to pymoo's algorithms and individuals: its hooks, its warm starts, and the end of a run."""

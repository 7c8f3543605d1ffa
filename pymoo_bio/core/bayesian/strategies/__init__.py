"""Strategies that select the next step, and the state that they keep between steps."""

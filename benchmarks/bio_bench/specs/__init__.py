"""Parses and validates what a user specifies for a study: algorithms, problems, budgets and Python files."""

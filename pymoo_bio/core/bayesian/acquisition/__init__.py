"""Acquisition functions and their optimizers."""

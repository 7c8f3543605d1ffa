"""Verifies by evaluation that a user's problems and algorithms still reproduce the stored runs of a study."""

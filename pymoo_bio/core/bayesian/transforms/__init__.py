"""Input and outcome transforms of the surrogate models."""

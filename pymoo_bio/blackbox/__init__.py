"""`BlackBox`: a pymoo problem for a user's function that is expensive and may fail."""

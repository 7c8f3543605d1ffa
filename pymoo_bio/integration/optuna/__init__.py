"""An algorithm as an Optuna sampler."""

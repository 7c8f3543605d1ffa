"""The adapters that run an algorithm in pymoo, as an Optuna sampler, or as a method of SciPy's `minimize`."""

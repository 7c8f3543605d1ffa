"""The problem definition of a BlackBox: its variables, objectives, output constraints and input constraint."""

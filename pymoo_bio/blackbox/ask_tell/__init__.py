"""The manual ask/tell interface of a BlackBox: `suggest` returns a table of designs, and `add` stores their results."""

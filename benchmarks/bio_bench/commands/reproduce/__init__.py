"""`bio-bench reproduce`: repeats the experiments of a paper, and compares the results with its tables."""

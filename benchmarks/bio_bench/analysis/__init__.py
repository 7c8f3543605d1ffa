"""The statistics of a study. These modules transform tables; they neither run algorithms nor write files."""

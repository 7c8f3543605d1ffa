"""A run on a BlackBox: evaluation through the journal, verification, resumption, progress and failure detection."""

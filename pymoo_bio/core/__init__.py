"""The framework-independent algorithms and their ask/tell engine. This package is internal."""

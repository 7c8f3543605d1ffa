"""The journal, a SQLite file that stores every evaluation. This package contains all SQL of `BlackBox`."""

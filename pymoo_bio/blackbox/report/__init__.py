"""The HTML report of a journal. Each section has a module for its analysis, and `page` assembles the sections."""

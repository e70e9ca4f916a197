"""The studies of the five papers, written on the public API. Run one as a module."""

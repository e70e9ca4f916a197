"""The designs on which check() meets the truth: each module lists its own in ``DESIGNS``."""

"""The designs of the calibration table: each module lists its own in ``DESIGNS``."""

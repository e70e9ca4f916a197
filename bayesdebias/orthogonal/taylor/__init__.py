"""Truncated Taylor arithmetic, which differentiates users' NumPy code to any order."""

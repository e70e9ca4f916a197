"""Solving the corrected moments, and judging the solution."""

"""Theorem 1: a moment made orthogonal to the effects, for any likelihood."""

"""Theorem 4.2 and the bias correction, with the first-stage noise that they act on."""

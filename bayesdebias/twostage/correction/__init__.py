"""Theorem 4.2 and the bias correction, with the draws and the families that they act on."""

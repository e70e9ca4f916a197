"""`orthogonal_panel`: binary and Gaussian panels with unit effects.

``fit`` is the entry point, ``read`` makes the arrays, and ``report`` fits and labels them. The
binary scores are in ``projection`` and ``binary``. The autoregression's are in ``adjusted_score``,
which ``ridge`` solves and ``inversion`` turns into confidence sets.
"""

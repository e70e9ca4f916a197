"""What to make of a first stage's prior. The route follows from the model's structure.

A, the likelihood alone: ``normal`` (entry by entry) and ``few_parameters``, upon ``freed_fit``
(which unknowns are estimated), ``least_squares`` (the sparse algebra) and ``noise`` (HC2).
B, a likelihood that is not normal: the package ``grid``.
C, the prior trusted: ``as_drawn``, with the checks of ``signs``.
"""

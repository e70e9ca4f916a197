"""What to make of a first stage's prior. The route follows from the model's structure.

A, the likelihood alone: ``normal`` (entry by entry) and ``few_parameters``, upon ``freed_fit``
(which unknowns are estimated), ``least_squares`` (the sparse algebra), ``noise`` (HC2) and
``noise_error`` (HC2's own sampling error).
B, a likelihood that is not normal: the package ``grid``.
C, the prior trusted: ``as_drawn``, with the checks of ``signs``.
"""

"""`variance_decomposition`: the variances of two sets of effects.

The set with more levels is called the workers, and the other the firms. A *match* is a worker's
rows at one firm. ``fit`` reads, ``connected`` chooses the rows, and ``estimator`` hands them to
``leave_out`` or ``homoskedastic``, both of which build on ``two_way``.
"""

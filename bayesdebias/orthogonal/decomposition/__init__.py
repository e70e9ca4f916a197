"""`variance_decomposition`: the variances of two sets of effects."""

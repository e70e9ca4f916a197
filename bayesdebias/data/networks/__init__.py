"""Networks, matched by label to the rows of a sample.

``forms`` reads graphs, matrices and tables as links, ``matching`` finds the rows at their ends,
and ``weights`` checks them and builds the matrix.
"""

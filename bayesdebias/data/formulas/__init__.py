"""From the text of a formula to its matrix.

``text`` splits a formula into its sides. ``terms`` expands a side by R's rules, and is the one
place that notices when something written would be dropped. ``expressions`` reads the code inside
a term, in Python's spelling or R's, and ``functions`` holds what that code may call. ``variables``
finds the columns, and ``checks`` compares the terms with them. ``factors`` evaluates each factor
and remembers its centres and knots; ``matrix`` has formulaic code and multiply the results, and
``references`` finds the columns of a named reference level.
"""

"""Reading data files.

``reader`` is the entry, and ``formats`` unpacks a file and tells what it is. Text goes through
``encoding``, ``delimited``, ``layout`` and ``cells``; Excel's ``sheets`` join it at ``layout``.
``typed`` reads the formats that store their types: Stata, SPSS, SAS, R, Parquet and Feather.
"""

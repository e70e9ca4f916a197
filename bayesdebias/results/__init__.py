"""The result object with its tables, plots and saved format."""

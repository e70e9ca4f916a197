"""First stages: reading them, and matching their entries to the rows of the data."""

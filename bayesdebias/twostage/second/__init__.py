"""Second stages: formulas, their families, and the estimating equations that users write."""

"""The panel model: outcomes, their histories, the family and the prior of the effects."""

"""Algorithm 1: cross-fitting a learner around the linear mixed model."""

"""What the draws of a Bayesian first stage stand for, given its prior."""

"""The default learner of `plmm`."""

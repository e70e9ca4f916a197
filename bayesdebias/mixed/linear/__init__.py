"""The linear mixed model: its formula, likelihood and optimizer."""

"""The paper's estimating equations and their variance."""

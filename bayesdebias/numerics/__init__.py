"""Root finding, variances and the seeded parallel map."""

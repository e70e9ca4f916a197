"""The corrected moments of equation (17), and their evaluation over all units."""

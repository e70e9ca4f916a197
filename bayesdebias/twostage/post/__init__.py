"""What follows a fit: the plot of its effects, and the simulation behind `check`."""

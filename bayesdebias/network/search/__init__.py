"""Finding the roots of the equations, and judging them."""

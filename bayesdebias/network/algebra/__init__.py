"""Block-diagonal network matrices and their exponentials."""

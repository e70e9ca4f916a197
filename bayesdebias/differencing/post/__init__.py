"""After the fit: average effects, draws of the units' effects, and the paper's matrices."""

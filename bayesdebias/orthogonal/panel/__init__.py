"""`orthogonal_panel`: binary and Gaussian panels with unit effects."""

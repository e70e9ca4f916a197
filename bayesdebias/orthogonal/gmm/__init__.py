"""`orthogonal_gmm` and `OrthogonalMoment`: the user's own model and target."""

"""Files, formulas, panels, networks and folds: labelled input in, checked arrays out."""

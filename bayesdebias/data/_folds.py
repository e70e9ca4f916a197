"""Folds for cross-fitting."""

import numpy as np

from bayesdebias._errors import InputError
from bayesdebias.numerics import Ints


def assign_folds(n_groups: int, n_folds: int, rng: np.random.Generator) -> Ints:
    """Deal groups, coded by sorted id, into folds of nearly equal count."""
    if n_groups < n_folds:
        raise InputError(
            f"{n_folds} folds need at least {n_folds} groups, but there are {n_groups}. "
            "Use fewer folds."
        )
    return rng.permutation(n_groups) % n_folds

"""The small table on which the tests of formulas build their matrices."""

import numpy as np
import pandas as pd

from bayesdebias._errors import WarningLog
from bayesdebias.data import select_rows

_rng = np.random.default_rng(0)
N = 60
FRAME = pd.DataFrame(
    {
        "x": _rng.uniform(1, 3, N),
        "z": _rng.uniform(1, 3, N),
        "k": np.arange(N) % 4,
        "d": np.arange(N) // 7 % 2,
        "g": _rng.choice(list("abc"), N),
    }
)
X, Z, K, D, G = (FRAME[name].to_numpy() for name in FRAME)


def matrix(side, data=FRAME, **options):
    return select_rows(data, WarningLog(), formulas=[side]).matrix(side, **options)

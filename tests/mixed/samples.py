"""Small simulated tables that several test files share."""

import numpy as np
import pandas as pd


def nested(seed=0, groups=12, largest=9):
    """Unbalanced groups ``id`` with parts ``b`` and ``c`` inside, and a ``site`` around them."""
    rng = np.random.default_rng(seed)
    sizes = rng.integers(1, largest + 1, groups)
    group = np.repeat(np.arange(groups), sizes)
    n = len(group)
    t = np.concatenate([np.sort(rng.choice(largest + 3, size, replace=False)) for size in sizes])
    b, c = rng.integers(0, 2, (2, n))
    w1, w2, u, noise, error = rng.normal(size=(5, n))
    u += 0.7 * w2
    effects = rng.normal(size=(3, groups))[:, group]
    region = rng.choice(["north", "south", "west"], n)
    x = np.sin(w1) + 0.5 * effects[2] + (region == "west") + noise
    y = (
        0.5 * x
        - 0.3 * u
        + 2 * w1
        + w1**2 / 2
        + (w2 > 0)
        + effects[0]
        + 0.2 * t * effects[1]
        + error
    )
    y += rng.normal(size=2 * groups)[2 * group + b]
    columns = {"y": y, "x": x, "u": u, "t": t, "w1": w1, "w2": w2, "region": region}
    return pd.DataFrame(columns | {"id": group, "b": b, "c": c, "site": group // 2})

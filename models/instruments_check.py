"""`check` for `iv` and `peer_iv`, on one sample of some designs of the calibration table.

Run: python -m models.instruments_check
"""

import warnings

import numpy as np
import pandas as pd

from models._study import options, show
from models.designs.instruments import DESIGNS

NAMES = ("30 instruments, 50 clusters", "design B", "random friends", "100 schools")


def main(argv=None):
    """Print what each fit's check reports."""
    args = options(__doc__, 100).parse_args(argv)
    rows = {}
    for design in DESIGNS:
        if any(name in design.name for name in NAMES):
            with warnings.catch_warnings(action="ignore"):
                fit = design.draw(np.random.default_rng(args.seed)).fit
            rows[design.name] = fit.check(args.replications, n_jobs=args.jobs).loc[design.term]
    columns = ["truth", "bias", "spread", "coverage", "plug_in_bias", "plug_in_coverage"]
    show("What check() reports", pd.DataFrame(rows).T[columns], 3)


if __name__ == "__main__":
    main()

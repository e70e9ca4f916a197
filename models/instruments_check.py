"""`check` for `iv` and `peer_iv`, averaged over samples of some designs of the calibration table.

Run: python -m models.instruments_check
"""

import warnings

import numpy as np
import pandas as pd

from models._study import options, show
from models.designs.instruments import DESIGNS

NAMES = (
    "design B",
    "shocks shared in a court",
    "30 instruments, 50 clusters",
    "absorbed workers",
    "random friends",
    "100 schools",
)
REFITS = 4  # of each sample: checks differ more between samples than within one


def main(argv=None):
    """Print the mean of what the fits' checks report, with its Monte Carlo error."""
    args = options(__doc__, 30).parse_args(argv)
    rows = {}
    for design in DESIGNS:
        if any(name in design.name for name in NAMES):
            checks = []
            for j in range(args.replications):
                with warnings.catch_warnings(action="ignore"):
                    fit = design.draw(np.random.default_rng([args.seed, j])).fit
                checks.append(fit.check(REFITS, j, args.jobs, progress=False).loc[design.term])
            table = pd.DataFrame(checks)[["coverage", "plug_in_coverage"]]
            rows[design.name] = pd.concat([table.mean(), table.sem().add_suffix("_mc")])
    show("What check() reports", pd.DataFrame(rows).T, 3)


if __name__ == "__main__":
    main()

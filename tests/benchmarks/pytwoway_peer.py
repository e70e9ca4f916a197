"""Time pytwoway's leave-match-out correction on a CSV file with columns i, j, t and y.

pytwoway needs NumPy 1, so this runs as a script in an environment of its own. Its last line has
the CPU seconds, the variance of the firms' effects and the covariance.
"""

import sys
import time

import bipartitepandas as bpd
import numpy as np
import pandas as pd
import pytwoway as tw

data = pd.read_csv(sys.argv[1])
start = time.process_time()
cleaning = {"connectedness": "leave_out_match", "collapse_at_connectedness_measure": True}
cleaning |= {"drop_single_stayers": True, "verbose": False}
frame = bpd.BipartiteDataFrame(data).clean(bpd.clean_params(cleaning))
options = {"he": True, "ho": False, "ncore": 1, "progress_bars": False, "verbose": False}
estimator = tw.FEEstimator(frame, tw.fe_params(options))
estimator.fit(np.random.default_rng(0))
found = estimator.summary
print(time.process_time() - start, found["var(psi)_he"], found["cov(psi, alpha)_he"])

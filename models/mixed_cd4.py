"""The CD4 analysis of Emmenegger and Bühlmann (section 3.2), beside their figures.

Run as ``python -m models.mixed_cd4 FILE``, where FILE is the table ``aids`` of the R package jmcm
(Zeger and Diggle 1994) saved as CSV.
"""

import argparse
import functools
import warnings

import pandas as pd
from sklearn.ensemble import RandomForestRegressor

import bayesdebias as bd
from models import _study

TERMS = ["age", "packs", "drugs", "sex", "cesd"]
PUBLISHED = {
    "paper": ([0.004, 0.752, 0.704, 0.001, -0.042], [0.034, 0.158, 0.466, 0.057, 0.020]),
    "dmlalg 1.0.2": ([0.023, 0.742, 0.754, -0.020, -0.043], [0.027, 0.130, 0.351, 0.046, 0.015]),
}
PUBLISHED_WIDER = {"paper": ([0.620, 0.602, -0.047], [0.171, 0.461, 0.020])}


# Two folds, model-based standard errors and normal intervals, as in the paper.
paper = functools.partial(bd.plmm, folds=2, covariance="model", small_sample=False)


def main(argv: list[str] | None = None) -> None:
    """Run the analysis."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file")
    parser.add_argument("--trees", type=int, default=100, help="the paper uses 500")
    parser.add_argument("--repeats", type=int, default=10, help="the paper uses 100")
    args = parser.parse_args(argv)
    data = bd.read(args.file)
    forest = RandomForestRegressor(args.trees, max_features=1 / 3, min_samples_split=6)
    for adjust, published in ((["time"], PUBLISHED), (["time", "age", "sex"], PUBLISHED_WIDER)):
        terms = [term for term in TERMS if term not in adjust]
        formula, rows, r2 = f"np.sqrt(cd4) ~ {' + '.join(terms)} + (1 | id)", dict(published), {}
        for name, learner in (("forest", forest), ("default", None)):
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", bd.InferenceWarning)  # shown below, as R²
                fit = paper(formula, data, adjust=adjust, learner=learner, repeats=args.repeats)
            rows[name], r2[name] = (fit.params, fit.std_errors), fit.learner_fit["r2"]
        if len(adjust) == 1:
            spline = bd.lmm(f"{formula} + bs(time, df=16)", data)
            rows["lmm with a spline"] = (spline.params[terms], spline.std_errors[terms])
        cells = {
            k: [f"{b:.3f} ({s:.3f})" for b, s in zip(*v, strict=True)] for k, v in rows.items()
        }
        _study.show(f"Adjusted for {', '.join(adjust)}", pd.DataFrame(cells, index=terms).T)
        _study.show("Out-of-fold R²", pd.DataFrame(r2).T, digits=3)


if __name__ == "__main__":
    main()

"""`two_stage` on PyMC models whose likelihood is normal, or has few parameters."""

import functools

from models import first_stages as cases
from models.calibration import Design, Sample


def sample(make, term, rng):
    """Fit one sample, beside the estimate that trusts the prior."""
    case = make(rng)
    fit = case.fit()
    return Sample(fit, case.truth[term], fit.trusting_prior)


def design(name, make, term, replications=400):
    """Describe one row."""
    draw = functools.partial(sample, make, term)
    return Design(f"`two_stage`: {name}", term, draw, "trusting the prior", replications)


WEAK = "400 groups of 3, a control with r = 0.13"
DESIGNS = [
    design(WEAK, cases.weak_control, "w"),
    design(WEAK, cases.weak_control, "u"),
    design("85 counties of 1 to 116 houses", cases.counties, "u"),
    design(
        "85 counties, a control with r = 0.5",
        functools.partial(cases.counties, correlation=0.5),
        "u",
    ),
    design("1,000 counties, size tied to the effect", cases.size_tied, "u"),
    design("2,000 groups, most of one or two, a control", cases.tiny_groups, "u"),
    design("a subgroup chosen by what predicts the effects", cases.subgroup, "u", 100),
    design("value-added and earnings of the same pupils", cases.same_pupils, "u", 100),
    design("a first-stage covariate that goes with the effects", cases.covariates, "u", 300),
    design("a varying slope without its intercept", cases.varying_slope, "b", 50),
    design("one effect on another of the same person", cases.correlated, "a", 200),
    design(
        "400 groups of 4, a stated noise scale that is 5% too small",
        functools.partial(cases.equal_groups, sigma=0.95),
        "u",
        300,
    ),
    design("firms crossed with sorted workers", cases.crossed, "premium", 300),
    design("schools above classes, a control", cases.nested, "quality", 300),
    design("an ICAR field", cases.spatial, "field", 100),
    design("an autoregressive state, a control", cases.over_time, "level", 50),
    design("30 Bayesian instruments on the same rows", cases.instruments, "fitted", 50),
    design("a Bayesian propensity score on the same rows", cases.propensity, "d", 150),
]

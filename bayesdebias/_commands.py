"""The commands' options. Each flag is the keyword of the same name in the public function."""

import argparse
import math
from collections.abc import Callable
from typing import Any

from bayesdebias import differencing, mixed, network, orthogonal, twostage

Options = dict[str, dict[str, Any]]


def _column(meaning: str, **more: Any) -> dict[str, Any]:
    return {"metavar": "COLUMN", "help": meaning, **more}


def _file(meaning: str, **more: Any) -> dict[str, Any]:
    return {"metavar": "FILE", "help": meaning, **more}


def _count(meaning: str) -> dict[str, Any]:
    return {"type": int, "metavar": "N", "help": meaning}


def _flag(meaning: str) -> dict[str, Any]:
    return {"action": argparse.BooleanOptionalAction, "help": meaning}


def _choice(meaning: str, *choices: str) -> dict[str, Any]:
    # The function checks the value, and offers the nearest valid one.
    return {"metavar": "NAME", "help": f"{meaning}: {', '.join(choices)}"}


def _number_or(**words: Any) -> Callable[[str], Any]:
    def convert(text: str) -> Any:
        return words.get(text.lower(), int(text) if text.isdecimal() else text)

    return convert


def _variable(text: str) -> tuple[str, str]:
    name, sign, meaning = text.partition("=")
    if not sign:
        raise argparse.ArgumentTypeError(
            f"write NAME=VARIABLE, such as care='1|ward'; got {text!r}"
        )
    return name, meaning


# Flags that take one value or several, which `cli` passes on as a value or a list.
SEVERAL = ("cluster", "first", "unit")

_PANEL: Options = {
    "unit": _column("unit ids; several columns name one unit together", required=True),
    "time": _column("periods"),
    "lags": _count("lags of the outcome to add"),
}
_CLUSTER: Options = {"cluster": _column("clusters for the standard errors")}
_TWO_WAY: Options = {"cluster": _column("clusters for the standard errors; two for two-way")}
_WEIGHTS: Options = {"weights": _column("analytic or sampling weights")}
_SMALL_SAMPLE: Options = {"small_sample": _flag("allow for few groups or clusters")}
_INTERVAL: Options = {"interval": _choice("invert a test, or use standard errors", "test", "wald")}
_SPLITS: Options = {"order": _count("order of orthogonality"), "splits": _count("sample splits")}
_SIMULATION: Options = {
    "correction": _choice("bias correction", "iterated", "mean", "median", "none"),
    **_TWO_WAY,
}
_INSTRUMENTS: Options = {
    **_SIMULATION,
    "covariance": _choice("first-stage covariance", "HC0", "HC2"),
    "inference": _choice("the intervals", "inverted", "simulated"),
    "draws": _count("simulation draws"),
}
_PEERS: Options = {
    "network": _file("links: who names whom, and optionally a weight column", required=True),
    "node": _column("node ids", required=True),
    "group": _column("groups, each with its own effect"),
    "contextual": _flag("add the peers' mean of each regressor"),
}
_ERRORS: Options = {
    "errors": _choice("errors within groups", "independent", "ar1"),
    "time": _column("times, for AR(1) errors"),
    **_CLUSTER,
    **_SMALL_SAMPLE,
}
_FAMILIES = ("probit", "logit", "cloglog", "ordered_probit", "ordered_logit", "binomial")

# For each command: its function, an example formula (None if it takes none), and its options.
COMMANDS: dict[str, tuple[Callable[..., Any], str | None, Options]] = {
    "afd": (
        differencing.afd,
        "union ~ married + lwage",
        {
            **_PANEL,
            "family": _choice("the outcome's distribution", *_FAMILIES),
            "order": {
                "type": _number_or(inf=math.inf),
                "metavar": "N",
                "help": "number of corrections, auto or inf",
            },
            "center": _flag("subtract each unit's mean from the regressors"),
            "trials": {"type": _number_or(), "metavar": "N|COLUMN", "help": "binomial trials"},
            "block": _count("most periods that share one effect"),
            "weights": _column("sampling weights, constant within units"),
            **_CLUSTER,
        },
    ),
    "two-stage": (
        twostage.two_stage,
        "wage ~ skill + educ",
        {
            "first": _file(
                "draws in netCDF or in Stan's CSV files; with --estimates, a table", required=True
            ),
            "estimates": {
                "nargs": 3,
                "metavar": ("ID", "ESTIMATE", "STD_ERROR"),
                "help": "the columns of a table of estimates in --first",
            },
            "variables": {
                "nargs": "+",
                "type": _variable,
                "metavar": "NAME=VARIABLE",
                "help": "name or slice first-stage variables, as in u='u[school]'",
            },
            "pooled": _flag("whether a hierarchical prior has already shrunk the first stage"),
            "family": _choice(
                "the outcome's distribution", "gaussian", "poisson", "logit", "probit"
            ),
            **_SIMULATION,
            **_WEIGHTS,
            "offset": _column("a column or expression added to the index"),
            "downweight": _flag("weight rows by the reliability of their estimates"),
            "time": _column("periods, for errors robust to serial correlation"),
            **_SMALL_SAMPLE,
        },
    ),
    "iv": (twostage.iv, "lwage ~ exper + [educ ~ nearc2 + nearc4]", _INSTRUMENTS | _WEIGHTS),
    "peer-iv": (
        twostage.peer_iv,
        "y ~ x1 + x2",
        {
            **_PEERS,
            "instruments": _choice("instrument set", "many", "classical", "optimal"),
            "depth": _count("powers of the network to add after the second"),
            "errors": _choice("whose errors may be correlated", "friends", "independent"),
            **_INSTRUMENTS,
        },
    ),
    "team-production": (
        orthogonal.team_production,
        None,
        {
            "team": _column("team ids", required=True),
            "worker": _column("worker ids", required=True),
            # The function calls this "output", which here names the file to write.
            "outcome": _column("the team's output", required=True),
            **_SPLITS,
        },
    ),
    "orthogonal-panel": (
        orthogonal.orthogonal_panel,
        "y ~ x",
        {
            **_PANEL,
            "family": _choice("the outcome's distribution", "probit", "logit", "gaussian"),
            "variance": _choice("a Gaussian model's error variance", "period", "common"),
            **_INTERVAL,
            "anchor": _flag("make a binary model's moments unbiased at infinite effects"),
            **_SPLITS,
            **_CLUSTER,
        },
    ),
    "variance-decomposition": (
        orthogonal.variance_decomposition,
        "lwage ~ 1",
        {
            "effects": _column("the two sets of ids", nargs=2, required=True),
            "errors": _choice(
                "what the errors may be", "spells", "heteroskedastic", "homoskedastic"
            ),
            "draws": _count("random vectors for the traces"),
        },
    ),
    "mes": (
        network.mes,
        "y ~ x1 + x2",
        {
            **_PEERS,
            "error_network": _file("the errors' own links, or 'none' for a model without tau"),
            "normalize": _flag("scale each node's weights to sum to one"),
            "approach": _choice("treatment of group effects", "direct", "transformation"),
            "robust": {
                "type": _number_or(true=True, false=False),
                "metavar": "true|false|paper",
                "help": "allow heteroskedasticity; 'paper' uses the published weights",
            },
            **_INTERVAL,
        },
    ),
    "plmm": (
        mixed.plmm,
        "y ~ x + (1 | id)",
        {
            "adjust": _column("variables to adjust for", nargs="+", required=True),
            "folds": {"type": _number_or(), "metavar": "N|COLUMN", "help": "folds of groups"},
            "repeats": _count("random splits"),
            "covariance": _choice("the standard errors", "robust", "model"),
            **_ERRORS,
        },
    ),
    "lmm": (mixed.lmm, "y ~ x + (1 + t | id)", {"reml": _flag("fit by REML"), **_ERRORS}),
}

READING: Options = {
    "encoding": {"metavar": "NAME", "help": "text encoding, such as cp1252"},
    "delimiter": {"metavar": "CHAR", "help": "character between fields"},
    "decimal": {"metavar": "CHAR", "help": "decimal mark: . or ,"},
    "header_row": _count("row with the column names, from 1"),
    "missing": {"nargs": "*", "metavar": "TEXT", "help": "cells that mean missing"},
    "sheet": {"metavar": "NAME", "help": "Excel sheet"},
}

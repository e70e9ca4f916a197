"""Valid estimates and intervals for models that depend on something estimated with noise."""

import importlib
from typing import Any

from bayesdebias import datasets
from bayesdebias._errors import (
    BayesDebiasError,
    BayesDebiasWarning,
    ConvergenceError,
    DataWarning,
    IdentificationError,
    InferenceWarning,
    InputError,
)
from bayesdebias._version import __version__
from bayesdebias.data._files import read
from bayesdebias.results._inference import WaldTest
from bayesdebias.results._load import load
from bayesdebias.results._result import Result

__all__ = [
    "BayesDebiasError",
    "BayesDebiasWarning",
    "ConvergenceError",
    "DataWarning",
    "IdentificationError",
    "InferenceWarning",
    "InputError",
    "Result",
    "WaldTest",
    "__version__",
    "datasets",
    "load",
    "read",
]


def __getattr__(name: str) -> Any:
    failure = None
    if not name.startswith("_"):
        for package in ("differencing", "twostage", "orthogonal", "network", "mixed"):
            try:
                module = importlib.import_module(f"bayesdebias.{package}")
            except Exception as error:
                failure = error
                continue
            if name in module.__all__:
                return getattr(module, name)
    raise AttributeError(f"module 'bayesdebias' has no attribute {name!r}") from failure

"""The result object with its tables, plots and saved format."""

from bayesdebias.results._about import About
from bayesdebias.results._atomic import check_destination
from bayesdebias.results._check import Simulator, Trial
from bayesdebias.results._derived import WithPlugIn, estimates_table
from bayesdebias.results._draws import N_DRAWS
from bayesdebias.results._inverted import InvertedTest
from bayesdebias.results._load import load
from bayesdebias.results._plots import (
    BLUE,
    GREEN,
    GREY,
    ORANGE,
    PURPLE,
    literal,
    new_axes,
    new_panels,
    plot_order_path,
)
from bayesdebias.results._result import Result
from bayesdebias.results._summary import check_text, text_table
from bayesdebias.results._wald import WaldTest

__all__ = [
    "BLUE",
    "GREEN",
    "GREY",
    "N_DRAWS",
    "ORANGE",
    "PURPLE",
    "About",
    "InvertedTest",
    "Result",
    "Simulator",
    "Trial",
    "WaldTest",
    "WithPlugIn",
    "check_destination",
    "check_text",
    "estimates_table",
    "literal",
    "load",
    "new_axes",
    "new_panels",
    "plot_order_path",
    "text_table",
]

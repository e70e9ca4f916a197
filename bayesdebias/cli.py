"""The ``bayesdebias`` command: arguments in, one public call, a table out."""

import argparse
import inspect
import io
import sys
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from bayesdebias._commands import COMMANDS, READING, SEVERAL, Options
from bayesdebias._demo import run_demo
from bayesdebias._errors import BayesDebiasError, BayesDebiasWarning, InputError, nearest
from bayesdebias._version import __version__
from bayesdebias.data import read
from bayesdebias.results import Result, check_destination, check_text, load
from bayesdebias.twostage import FirstStage

__all__ = ["main"]

_WRITERS = {
    ".nc": "save",
    ".csv": "to_csv",
    ".tex": "to_latex",
    ".md": "to_markdown",
    ".html": "to_html",
}
_INPUT_FILES = ("data", "result", "first", "network", "error_network")


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command.

    Parameters
    ----------
    argv : list of str, optional
        The arguments; by default those of the process.

    Returns
    -------
    int
        0 on success, 1 if the model cannot be fitted, 2 for bad input, 130 if interrupted.
    """
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # Greek letters on a legacy console
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", BayesDebiasWarning)
            warnings.showwarning = lambda message, *_, **__: _say("warning", message)
            _run(_parse(argv))
    except (BayesDebiasError, OSError, MemoryError) as error:
        _say("error", str(error) or "Out of memory. Use fewer rows, or a larger machine.")
        return 2 if isinstance(error, InputError | OSError) else 1
    except KeyboardInterrupt:
        _say("error", "Interrupted.")
        return 130
    return 0


def _parse(argv: Sequence[str] | None) -> dict[str, Any]:
    try:
        given = vars(_parser().parse_args(argv))
    except InputError as error:
        # Written before the formula or the data, a flag that takes several values swallows them.
        try:
            return vars(_parser(several=()).parse_args(argv))
        except InputError:
            raise error from None
    return given | {name: given[name][0] for name in SEVERAL if len(given.get(name, ())) == 1}


def _run(given: dict[str, Any]) -> None:
    command, outputs = given.pop("command"), given.pop("outputs", [])
    if command == "demo":
        run_demo(**given)
        return
    files = [file for name in _INPUT_FILES for file in np.atleast_1d(given.get(name, []))]
    inputs = {Path(file).expanduser().resolve() for file in files}
    for output in outputs:  # checked first, so that a long fit is not lost to a typing error
        if Path(output).suffix.lower() not in _WRITERS:
            raise InputError(f"--output {output} must end in one of {', '.join(_WRITERS)}.")
        if check_destination(output) in inputs:
            raise InputError(f"--output {output} is one of the input files. Choose another name.")
    replications = given.pop("check", None)
    repeated = {name: given[name] for name in ("seed", "n_jobs") if name in given}
    fit = load(given["result"]) if command == "show" else _fit(COMMANDS[command][0], given)
    try:
        print(fit.summary(), flush=True)
        if replications is not None:
            print(f"\n{check_text(fit.check(replications, **repeated))}", flush=True)
    finally:  # neither a closed pipe nor a failed check may cost the files
        for output in outputs:
            getattr(fit, _WRITERS[Path(output).suffix.lower()])(output)


def _fit(function: Callable[..., Result], given: dict[str, Any]) -> Result:
    reading = {name: given.pop(name) for name in READING if name in given}
    for name in ("network", "error_network"):
        if name == "error_network" and given.get(name) == "none":
            given[name] = False
        elif name in given:
            given[name] = _read_beside(given[name], given["data"], reading)
    if "estimates" in given:
        table = _read_beside(given["first"], given["data"], reading)
        given["first"] = FirstStage.from_estimates(table, *given.pop("estimates"))
    if "variables" in given:
        given["variables"] = dict(given["variables"])
    given["data"] = read(given["data"], **reading)
    if "outcome" in given:
        given["output"] = given.pop("outcome")
    # Every command takes --seed and --jobs, also where there is nothing random or repeated.
    accepted = inspect.signature(function).parameters
    return function(**{name: value for name, value in given.items() if name in accepted})


def _read_beside(path: str | list[str], data: str, reading: dict[str, Any]) -> Any:
    """Read a second table, which shares the data file's conventions if it has its suffix."""
    if isinstance(path, list):
        raise InputError("--estimates needs one table in --first. Join the files into one.")
    alike = Path(path).suffix == Path(data).suffix
    shared = {k: v for k, v in reading.items() if alike and k in ("encoding", "decimal")}
    return read(path, **shared)


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # Without abbreviations, a flag added later cannot break a script.
        super().__init__(argument_default=argparse.SUPPRESS, allow_abbrev=False, **options)

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        parsed, unknown = super().parse_known_args(args, namespace)
        flags = [flag for flag in unknown if flag.startswith("--")]
        if flags:
            self.error(
                f"there is no option {flags[0]}. {nearest(flags[0], self._option_string_actions)}"
            )
        return parsed, unknown

    def error(self, message: str) -> NoReturn:
        end = "" if message.endswith((".", "?")) else "."
        raise InputError(f"{message}{end} See '{self.prog} --help'.")


def _parser(several: Sequence[str] = SEVERAL) -> argparse.ArgumentParser:
    parser = _Parser(
        prog="bayesdebias",
        description="Valid estimates and intervals for models that depend on noisy estimates.",
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    demo = commands.add_parser("demo", help="Run two analyses of real data.")
    demo.add_argument("--seed", type=int, metavar="N", help="fixes the sampling (default: 0)")
    for name, (function, example, options) in COMMANDS.items():
        purpose = (function.__doc__ or "").partition("\n")[0]
        command = commands.add_parser(name, help=purpose, description=purpose)
        if example:
            command.add_argument("formula", help=f"in quotes, such as '{example}'")
        command.add_argument("data", help="a CSV, Excel, Stata, SPSS, SAS, R or Arrow file")
        _add_options(command.add_argument_group("model"), options, function, several)
        _add_output(command)
        _add_check(command)
        command.add_argument("--seed", type=int, metavar="N", help="fixes any draws (default: 0)")
        command.add_argument(
            "--jobs",
            dest="n_jobs",
            type=int,
            metavar="N",
            help="processes for any repeated work; -1 for all cores (default: 1)",
        )
        _add_options(command.add_argument_group("reading, if detection fails"), READING, read)
    show = commands.add_parser("show", help="Print or export a saved result.")
    show.add_argument("result", help="a file written by --output or Result.save")
    _add_output(show)
    _add_check(show)
    return parser


def _add_options(
    group: Any, options: Options, function: Callable[..., Any], several: Sequence[str] = ()
) -> None:
    parameters = inspect.signature(function).parameters
    for name, settings in options.items():
        default = parameters[name].default if name in parameters else None
        shown = "" if default in (None, inspect.Parameter.empty) else f" (default: {default})"
        settings = settings | {"help": settings["help"] + shown}
        if name in several:
            settings["nargs"] = "+"
        group.add_argument(f"--{name.replace('_', '-')}", **settings)


def _add_output(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "--output",
        "-o",
        dest="outputs",
        action="append",
        metavar="FILE",
        help="write the whole result (.nc) or its table (.csv, .tex, .md, .html); may be repeated",
    )


def _add_check(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "--check",
        nargs="?",
        type=int,
        const=200,
        metavar="N",
        help="measure bias and coverage on N samples simulated from the fit (default: 200)",
    )


def _say(kind: str, message: object) -> None:
    print(f"bayesdebias: {kind}: {' '.join(str(message).split())}", file=sys.stderr)

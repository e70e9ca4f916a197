"""The package in its surroundings: what it imports, where it can write, and threads."""

import ast
import functools
import os
import re
import subprocess
import sys
import threading
import tomllib
import warnings
from importlib.metadata import packages_distributions
from pathlib import Path

import joblib
import pytest

from bayesdebias.numerics import caught_warnings, parallel_map
from tests.cases import cases, names
from tests.results.compare import assert_same_result

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
providers = functools.cache(packages_distributions)


def declared(requirements):
    return {re.match(r"[\w.-]+", line)[0].lower().replace("_", "-") for line in requirements}


def undeclared(folder, requirements, at_top=False):
    found = set()
    for path in (ROOT / folder).rglob("*.py"):
        if path.name == "pytwoway_peer.py":  # runs in an environment of its own
            continue
        tree = ast.parse(path.read_text("utf-8"))
        for node in tree.body if at_top else ast.walk(tree):
            if isinstance(node, ast.Import):
                found.update(alias.name.partition(".")[0] for alias in node.names)
            elif isinstance(node, ast.ImportFrom) and not node.level:
                found.add(node.module.partition(".")[0])
    found -= {*sys.stdlib_module_names, "bayesdebias", "models", "tests"}
    return {name for name in found if not declared(providers().get(name, [name])) & requirements}


def test_every_imported_package_is_declared():
    required = declared(PROJECT["dependencies"])
    extras = {name: declared(lines) for name, lines in PROJECT["optional-dependencies"].items()}
    for_users = required.union(*(extras[name] for name in extras if name != "dev"))
    assert undeclared("bayesdebias", required, at_top=True) == set()
    assert undeclared("bayesdebias", for_users) == set()
    for folder in ("tests", "models"):
        assert undeclared(folder, for_users | extras["dev"]) == set()


def test_nothing_bypasses_the_safe_ways_to_compile_and_to_catch_warnings():
    safe = {"_compile.py", "_warnings.py", "_parallel.py", "cli.py"}  # the last two: main thread
    unsafe = re.compile(r"catch_warnings\(|cache=True")
    sources = (path for path in (ROOT / "bayesdebias").rglob("*.py") if path.name not in safe)
    assert [path.name for path in sources if unsafe.search(path.read_text("utf-8"))] == []


@pytest.mark.skipif(os.name != "posix", reason="uses the owner and mode of a folder")
@pytest.mark.parametrize("mode", [0o700, 0o777])
def test_compiling_needs_no_writable_install_or_home(tmp_path, mode):
    # A file in the way stands in for a read-only folder, which the superuser could write to.
    for name in ("__pycache__", "home"):
        (tmp_path / name).touch()
    cache = tmp_path / f"bayesdebias-{os.getuid()}"
    cache.mkdir()
    cache.chmod(mode)
    (tmp_path / "kernel.py").write_text(
        "from bayesdebias.numerics import compiled\n"
        "@compiled(nogil=True)\n"
        "def double(x):\n"
        "    return 2 * x\n"
        "print(double(21))\n"
    )
    env = {"HOME": str(tmp_path / "home"), "TMPDIR": str(tmp_path), "PYTHONPATH": str(ROOT)}
    run = subprocess.run([sys.executable, tmp_path / "kernel.py"], env=env, capture_output=True)
    assert run.stdout.strip() == b"42", run.stderr
    assert bool(list(cache.rglob("*.nbi"))) == (mode == 0o700)  # never where others may write


def test_threads_catch_their_own_warnings_and_leave_later_ones_alone():
    inside = threading.Barrier(2, timeout=30)
    first_has_left = threading.Event()

    def job(number):
        with caught_warnings() as caught:
            inside.wait()
            if number:
                first_has_left.wait(30)
            warnings.warn(f"from {number}", stacklevel=1)
        first_has_left.set()
        return [str(warning.message) for warning in caught]

    before = (list(warnings.filters), warnings.showwarning)
    with joblib.parallel_config(backend="threading"):
        assert parallel_map(job, range(2), n_jobs=2) == [["from 0"], ["from 1"]]
    assert (warnings.filters, warnings.showwarning) == before


@pytest.mark.parametrize("name", names(lambda case: case.parallel))
def test_the_threading_back_end_changes_no_number_and_no_filter(name):
    case = cases()[name]
    serial = case.fit(**case.parallel)
    before = list(warnings.filters)
    with joblib.parallel_config(backend="threading", n_jobs=2):
        assert_same_result(case.fit(**case.parallel), serial)
    assert warnings.filters == before

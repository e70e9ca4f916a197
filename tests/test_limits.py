"""Size limits are stated in the manual, and come before the work."""

import ast
import re
import tracemalloc
from pathlib import Path

import pytest

import bayesdebias as bd
from tests.benchmarks.limits import JOBS

ROOT = Path(__file__).parents[1]
PAGES = {
    "data": ["inputs.md"],
    "differencing": ["methods/differencing.md"],
    "mixed": ["methods/mixed.md"],
    "network": ["methods/network.md"],
    "orthogonal": ["methods/orthogonal*.md"],
    "twostage": ["methods/*stage*.md", "methods/iv.md"],
}
SCALES = {"": 1, "million": 10**6, "billion": 10**9}


def enforced(package):
    """Find the MAX_ constants that a package passes to a check of size."""
    values, checked = {}, set()
    for path in (ROOT / "bayesdebias" / package).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Assign) and isinstance(node.value, ast.Constant):
                values[path.name, getattr(node.targets[0], "id", "")] = node.value.value
            elif isinstance(node, ast.Call) and re.search(
                "check_size|matrix$", ast.unparse(node.func)
            ):
                checked.update(re.findall(r"\bMAX_\w+", ast.unparse(node)))
    return {key: value for key, value in values.items() if key[1] in checked}


@pytest.mark.parametrize("package", PAGES)
def test_the_manual_states_each_limit(package):
    pages = [page for pattern in PAGES[package] for page in (ROOT / "docs").glob(pattern)]
    text = " ".join(page.read_text("utf-8") for page in pages)
    figures = re.findall(r"(\d+(?:,\d{3})*)(?:\s(million|billion))?", text)
    stated = {int(digits.replace(",", "")) * SCALES[scale] for digits, scale in figures}
    limits = enforced(package)
    assert limits
    assert {key: value for key, value in limits.items() if value not in stated} == {}


# The others need large inputs, or are slow to trace; python -m tests.benchmarks.limits has all.
SLOW = ("in a sum", "links", "variables", "histories", "orthogonal_panel, cells")


@pytest.mark.parametrize("name", [name for name in JOBS if not name.endswith(SLOW)])
def test_a_job_past_a_limit_is_refused_before_it_takes_memory(name):
    call = JOBS[name]()
    tracemalloc.start()
    try:
        with pytest.raises(bd.InputError, match=r"too large|must be a whole number|at most"):
            call()
        assert tracemalloc.get_traced_memory()[1] < 200e6
    finally:
        tracemalloc.stop()

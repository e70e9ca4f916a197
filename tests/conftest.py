import os

# Set before NumPy loads: the suite's matrices are small, and idle threads only compete.
for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(variable, "1")
os.environ["MPLBACKEND"] = "Agg"

import sys  # noqa: E402

import pytest  # noqa: E402

import bayesdebias as bd  # noqa: E402


@pytest.fixture(scope="session")
def wagepan():
    return bd.datasets.wagepan()


@pytest.fixture(autouse=True)
def close_figures():
    yield
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")

import pytest

import bayesdebias as bd
from tests.differencing.naive import simulate


@pytest.fixture(scope="session")
def panel():
    return simulate(200, 4)


@pytest.fixture(scope="session")
def fit(panel):
    return bd.afd("y ~ x1 + x2", panel, unit="id", time="t")

import inspect
import json
import subprocess
import sys

import bayesdebias as bd
from tests.surface import RECORD, callables, surface


def test_released_calls_still_work():
    current = surface()
    for name, released in json.loads(RECORD.read_text()).items():
        assert name in current
        before, after = ([w for w in words if w[0] != "*"] for words in (released, current[name]))
        assert after[: len(before)] == before, name
        assert set(released) <= set(current[name]), name
        assert all("=" in word for word in set(current[name]) - set(released)), name


def test_everything_public_is_recorded_and_documented():
    assert set(surface()) == set(json.loads(RECORD.read_text()))
    undocumented = [name for name, value in callables() if not inspect.getdoc(value)]
    assert undocumented == []


def test_shared_options_have_the_same_defaults_everywhere():
    shared = {"seed": 0, "n_jobs": None, "progress": True, "cluster": None}
    for name, value in callables():
        if inspect.isroutine(value):
            for option, parameter in inspect.signature(value).parameters.items():
                if option in shared:
                    assert parameter.default == shared[option], (name, option)


def test_every_error_and_warning_has_a_common_base():
    for _, value in callables():
        if inspect.isclass(value) and issubclass(value, Exception):
            assert issubclass(value, bd.BayesDebiasError | bd.BayesDebiasWarning)
    assert issubclass(bd.InputError, ValueError)


def test_importing_loads_no_heavy_library():
    script = "import sys, bayesdebias, bayesdebias.cli; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout
    assert "bayesdebias" in loaded.split()
    assert not {"pymc", "pytensor", "arviz", "matplotlib", "sklearn", "numba"} & set(loaded.split())

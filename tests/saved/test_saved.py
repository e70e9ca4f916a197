import json

import numpy as np
import pytest

import bayesdebias as bd
from tests.cases import cases, names, reference
from tests.results.compare import assert_same_result
from tests.saved import FOLDER, fingerprint, plot_kinds

FILES = sorted(FOLDER.glob("v*/*.nc"))


def assert_holds(got, recorded):
    """Later releases may add entries, but must keep each recorded one."""
    if isinstance(recorded, dict):
        for key, value in recorded.items():
            assert_holds(got[key], value)
    elif isinstance(recorded, list):
        for one, other in zip(got, recorded, strict=True):
            assert_holds(one, other)
    elif isinstance(recorded, float):
        assert got == pytest.approx(recorded, rel=1e-9, nan_ok=True)
    else:
        assert got == recorded


@pytest.mark.parametrize("path", FILES, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_a_released_file_opens_whole(path):
    fit, record = bd.load(path), json.loads(path.with_suffix(".json").read_text())
    assert isinstance(fit, getattr(bd, record["class"]))
    for name, recorded in record["members"].items():
        member = getattr(fit, name)
        assert_holds(fingerprint(member() if callable(member) else member), recorded)
    for kind in record["plots"]:
        assert np.ravel(fit.plot(kind))[0].has_data()
    assert all(term in fit.summary() for term in fit.params.index)


def test_every_kind_of_result_has_a_released_file():
    public = {kind for kind in bd.Result._kinds.values() if kind.__name__ in bd.__all__}
    assert {type(bd.load(path)) for path in FILES} == public


@pytest.mark.parametrize("name", names())
def test_a_new_fit_survives_saving(name, tmp_path):
    fit = reference(name)
    follow_ups = {call: getattr(fit, call)() for call in cases()[name].follow_ups}
    fit.save(tmp_path / "fit.nc")
    loaded = bd.load(tmp_path / "fit.nc")
    assert_same_result(loaded, fit)
    assert plot_kinds(loaded) == plot_kinds(fit)
    for call, expected in follow_ups.items():
        assert_same_result(getattr(loaded, call)(), expected)


def test_what_needs_the_data_says_so(tmp_path):
    cases()["afd"].fit().save(tmp_path / "fit.nc")
    with pytest.raises(bd.BayesDebiasError, match="needs the original data"):
        bd.load(tmp_path / "fit.nc").average_effects()

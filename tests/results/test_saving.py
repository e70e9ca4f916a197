import datetime
import decimal
import os
import signal
import subprocess
import sys
import uuid

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayesdebias as bd
from bayesdebias.results._about import About
from tests.results.compare import assert_same, assert_same_result


def result(value=1.0, **more):
    about = About("Test", "robust", notes=("é",), facts={"a": "b"}, warnings=["careful"])
    return bd.Result(["a/b", "région [x]"], [value, 2], np.eye(2), nobs=9, about=about, **more)


LABELS = {
    "int": [3, 1, 2],
    "text": ["é", "b", None],
    "mixed": pd.array([1, "1", (2, "x")], dtype=object),
    "float": [np.nan, np.inf, 0.1 + 0.2],
    "flag": [True, False, True],
    "nullable": pd.array([1, None, 2**60 + 1], dtype="Int64"),
    "category": pd.Categorical(["lo", "hi", None], ["lo", "mid", "hi"], ordered=True),
    "interval": pd.cut([1, 2, 3], 2),
    "date": pd.to_datetime(["2020-01-01", None, "2021-03-04"]),
    "zoned": pd.date_range("2020", periods=3, tz="Europe/Paris"),
    "period": pd.period_range("2020Q1", periods=3, freq="Q"),
    "object": [datetime.date(2020, 1, 2), decimal.Decimal("1.10"), b"\xff"],
}


def test_every_kind_of_extra_comes_back(tmp_path):
    frame = pd.DataFrame(LABELS)
    cube = xr.DataArray(
        np.arange(300.0).reshape(3, 100), {"id": ["x", "y", "z"]}, ("id", "draw"), "n", {"k": 1}
    )
    extras = {
        "frame": frame,
        "indexed": [frame.set_index(name) for name in LABELS],
        "multi": frame.set_index(["int", "text"]),
        "series": frame["category"],
        "empty": frame.iloc[:0],
        "no_columns": frame[[]],
        "arrays": [np.zeros((0, 2)), np.array(2.5), np.arange(200) > 3, np.arange(99) * 1j],
        "strided": np.arange(400.0).reshape(20, 20).T[::2],
        "cube": cube,
        "stacked": cube.stack(cell=("id", "draw")),
        "dataset": xr.Dataset({"a/b": cube}, attrs={"about": "é"}),
        "nested": {1: (None, float("inf")), ("a", 2): {"type": "tuple"}},
        "child": result(5.0),
    }
    fit = result(extras=extras, diagnostics={"steps": [1, 2], "x": np.float32(0.5)})
    fit.save(tmp_path / "fit.nc")
    loaded = bd.load(tmp_path / "fit.nc")
    assert_same_result(loaded, fit)
    assert_same(loaded._extras, extras)


def test_an_exotic_id_is_saved_as_its_text(tmp_path):
    label = uuid.UUID(int=7)
    result(extras={"ids": pd.Index([label])}).save(tmp_path / "fit.nc")
    assert list(bd.load(tmp_path / "fit.nc")._extra("ids")) == [str(label)]


def test_other_netcdf_readers_see_the_estimates(tmp_path):
    result().save(tmp_path / "fit.nc")
    with xr.open_dataset(tmp_path / "fit.nc", engine="h5netcdf") as file:
        assert file.attrs["format_version"] == 2
        assert file["params"].sel(term="région [x]") == 2
        assert file["draws"].shape == (4000, 2)


def test_a_newer_file_says_to_upgrade(tmp_path):
    result().save(tmp_path / "fit.nc")
    with h5py.File(tmp_path / "fit.nc", "r+") as file:
        file.attrs["format_version"] = 99
    with pytest.raises(bd.InputError, match=r"version 99, newer.*Upgrade"):
        bd.load(tmp_path / "fit.nc")


def test_foreign_and_missing_files_are_named_as_such(tmp_path):
    xr.Dataset({"a": 1}).to_netcdf(tmp_path / "other.nc", engine="h5netcdf")
    with pytest.raises(bd.InputError, match="not a saved bayesdebias result"):
        bd.load(tmp_path / "other.nc")
    with pytest.raises(FileNotFoundError, match=r"Did you mean 'other\.nc'"):
        bd.load(tmp_path / "othr.nc")


def test_damage_is_refused_or_harmless(tmp_path):
    fit, path = result(draws=np.arange(80.0).reshape(40, 2)), tmp_path / "fit.nc"
    fit.save(path)
    whole, refused = path.read_bytes(), 0
    for size in (0, 7, len(whole) // 2, len(whole) - 1):
        path.write_bytes(whole[:size])
        with pytest.raises(bd.InputError, match="damaged"):
            bd.load(path)
    for at in range(0, len(whole), 97):
        path.write_bytes(whole[:at] + bytes([whole[at] ^ 0xFF]) + whole[at + 1 :])
        try:
            loaded = bd.load(path)
        except bd.InputError:
            refused += 1
        else:
            assert_same(loaded._fields(), fit._fields())
    assert refused > 20


@pytest.mark.parametrize("failure", [KeyboardInterrupt, OSError])
def test_an_interrupted_save_leaves_the_earlier_file(tmp_path, monkeypatch, failure):
    result(1.0).save(tmp_path / "fit.nc")

    def fail(descriptor):
        raise failure

    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(failure):
        result(7.0).save(tmp_path / "fit.nc")
    assert bd.load(tmp_path / "fit.nc").params.iloc[0] == 1.0
    assert [file.name for file in tmp_path.iterdir()] == ["fit.nc"]


@pytest.mark.skipif(not hasattr(signal, "SIGXFSZ"), reason="needs POSIX file size limits")
def test_a_process_killed_mid_write_leaves_the_earlier_file(tmp_path):
    path = tmp_path / "fit.nc"
    result().save(path)
    before = path.read_bytes()
    script = (
        "import resource, signal, sys, h5netcdf, bayesdebias as bd\n"
        "fit = bd.load(sys.argv[1]).transform(lambda p: 2 * p)\n"
        "signal.signal(signal.SIGXFSZ, signal.SIG_DFL)\n"
        "resource.setrlimit(resource.RLIMIT_CORE, (0, 0))\n"
        "resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))\n"
        "fit.save(sys.argv[1])"
    )
    killed = subprocess.run([sys.executable, "-B", "-c", script, path], capture_output=True)
    assert killed.returncode == -signal.SIGXFSZ
    assert path.read_bytes() == before


def test_saving_keeps_permissions_and_names_a_missing_folder(tmp_path):
    path = tmp_path / "fit.nc"
    path.touch(0o600)
    result().save(path)
    assert path.stat().st_mode & 0o777 == 0o600
    with pytest.raises(bd.InputError, match="folder does not exist"):
        result().save(tmp_path / "nowhere" / "fit.nc")

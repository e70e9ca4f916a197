"""Other packages' files, archives, missing codes and value labels."""

import bz2
import gzip
import io
import lzma
import sys
import zipfile

import numpy as np
import pandas as pd
import polars as pl
import pyreadstat
import pytest
import rdata

import bayesdebias as bd
from bayesdebias._errors import WarningLog
from bayesdebias.data import encode_panel, select_rows

TABLE = pd.DataFrame({"town": ["Zug", np.nan, "Bern"], "wage": [0.0, np.nan, -99.0]})
WRITERS = {
    "csv": lambda frame, path: frame.assign(n=1).to_csv(path, index=False),
    "xlsx": lambda frame, path: frame.assign(n=1).to_excel(path, index=False),
    "dta": lambda frame, path: frame.fillna({"town": ""}).to_stata(path, write_index=False),
    "parquet": pd.DataFrame.to_parquet,
    "feather": pd.DataFrame.to_feather,
    "sav": pyreadstat.write_sav,
    "zsav": lambda frame, path: pyreadstat.write_sav(frame, path, compress=True),
    "por": pyreadstat.write_por,
    "xpt": pyreadstat.write_xport,
    "rds": lambda frame, path: rdata.write_rds(path, for_r(frame)),
    "rda": lambda frame, path: rdata.write_rda(path, {"d": for_r(frame)}),
}


def for_r(frame):
    return frame.astype({"town": pd.StringDtype("python")})


def zipped(*members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, content in members:
            archive.writestr(name, content)
    return buffer.getvalue()


def read(path, content=None, **options):
    if content is not None:
        path.write_bytes(content.encode() if isinstance(content, str) else content)
    return bd.read(path, **options)


@pytest.mark.parametrize("suffix", WRITERS)
def test_every_format_reads_the_same_packed_or_not_and_whatever_its_name(tmp_path, suffix):
    path = tmp_path / f"t.{suffix}"
    WRITERS[suffix](TABLE, path)
    content = path.read_bytes()
    archive = zipped((path.name, content), ("__MACOSX/._t", "x"), ("README.txt", "x"))
    for packed in (content, archive, *(f.compress(content) for f in (gzip, bz2, lzma))):
        got = read(tmp_path / "unnamed", packed).rename(columns=str.lower)
        pd.testing.assert_frame_equal(got[list(TABLE)], TABLE)
    assert list(read(path, missing=[-99]).iloc[:, 1].isna()) == [False, True, True]
    if suffix != "csv":
        with pytest.raises(bd.InputError, match="damaged"):
            read(path, content[: len(content) // 3])


@pytest.mark.parametrize(
    ("content", "advice"),
    [
        (zipped(("a.csv", "a\n1"), ("b.csv", "b\n2")), "zip archive of 2 files"),
        (zipped(("mimetype", "application/vnd.oasis")), "OpenDocument"),
        (b"\x28\xb5\x2f\xfd\x00", "Zstandard"),
        (b"SQLite format 3\x00", "read_sql"),
        (b"\x80\x05\x95", "pickle"),
        (bytes(12) + b"\xc2\xea\x81\x60" + bytes(20), "no SAS file"),
    ],
    ids=range(6),
)
def test_what_cannot_be_read_is_named(tmp_path, content, advice):
    with pytest.raises(bd.InputError, match=advice):
        read(tmp_path / "t", content)


def test_a_missing_library_is_named_with_its_extra(tmp_path, monkeypatch):
    pyreadstat.write_sav(TABLE, tmp_path / "t.sav")
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    with pytest.raises(bd.InputError, match=r"SPSS format.*pip install \"\.\[formats\]"):
        bd.read(tmp_path / "t.sav")


def test_r_files_with_factors_several_tables_or_none(tmp_path):
    frame = pd.DataFrame({"g": pd.Categorical(["b", "a"], ["b", "a"]), "n": [1, 2]})
    rdata.write_rda(tmp_path / "t.rda", {"one": frame, "two": frame.iloc[:, ::-1]})
    with pytest.raises(bd.InputError, match="Several data frames"):
        bd.read(tmp_path / "t.rda")
    got = bd.read(tmp_path / "t.rda", sheet="one")
    assert (list(got["g"].cat.categories), list(got["n"])) == (["b", "a"], [1, 2])
    rdata.write_rds(tmp_path / "t.rds", np.ones(2))
    with pytest.raises(bd.InputError, match="no data frame"):
        bd.read(tmp_path / "t.rds")


@pytest.mark.parametrize("missing", [-99, [-99], ["-99"], [-99.0], {"x": [-99]}])
@pytest.mark.parametrize("cell", ["-99", "-99.0", "-99.000", "-9.9e1", "−99"])
def test_a_missing_code_matches_however_it_is_written(tmp_path, missing, cell):
    got = read(tmp_path / "t.csv", f"id,x\n1,1.5\n2,{cell}\n3,NA\n", missing=missing)
    assert list(got["x"].fillna(0)) == [1.5, 0, 0]


def test_missing_codes_by_column(tmp_path):
    got = read(tmp_path / "t.csv", "id,x\n9,9\n2,1\n", missing={"x": 9})
    assert got.isna().to_numpy().tolist() == [[False, True], [False, False]]
    with pytest.raises(bd.InputError, match="no column 'z'"):
        read(tmp_path / "t.csv", missing={"z": 9})


@pytest.mark.parametrize("writer", ["write_parquet", "write_ipc", "write_csv"])
def test_long_ids_beside_a_missing_one_stay_whole(tmp_path, writer):
    getattr(pl.DataFrame({"id": [2**53, 2**53 + 1, None], "x": 1}), writer)(tmp_path / "t")
    assert list(bd.read(tmp_path / "t")["id"].dropna()) == [2**53, 2**53 + 1]


def labelled(path, frame, labels):
    if path.suffix == ".dta":
        frame.to_stata(path, write_index=False, value_labels=labels)
    else:
        pyreadstat.write_sav(frame, path, variable_value_labels=labels)
    return path


@pytest.mark.parametrize("name", ["t.dta", "t.sav"])
def test_codes_for_no_answer_are_announced_with_a_remedy_that_works(tmp_path, name):
    frame = pd.DataFrame({"sat": [-9, 1, 2, 2], "pay": [5, -1, 7, 8], "side": [-1, 0, 1, 1]})
    labels = {
        "sat": {-9: "Refused", 1: "Poor", 2: "Good"},
        "pay": {-1: "Not in work"},
        "side": {-1: "Left", 0: "Centre", 1: "Right"},
    }
    path = labelled(tmp_path / name, frame, labels)
    with pytest.warns(bd.DataWarning, match=r"missing=\{'sat': \[-9\], 'pay': \[-1\]\}"):
        data = bd.read(path)
    with pytest.warns(bd.DataWarning, match=r"'sat' has -9 \(Refused\)"):
        select_rows(data.assign(x=1), WarningLog(), formulas=["sat", "side"])
    select_rows(data.iloc[1:], WarningLog(), formulas=["sat", "side"])
    select_rows(data, WarningLog(), formulas=["side", "sat"])
    clean = bd.read(path, missing={"sat": ["Refused"], "pay": [-1]})
    assert list(clean["sat"].cat.categories) == ["Poor", "Good"]
    assert list(clean.isna().sum()) == [1, 1, 0]


def has_lag(data):
    sample = select_rows(data, WarningLog(), columns={"all": ["id", "t"]})
    return list(encode_panel(sample, "id", "t").previous() >= 0)


@pytest.mark.parametrize("name", ["t.dta", "t.sav"])
@pytest.mark.parametrize("waves", [[1, 2, 4, 5], [1, 2, 3, 4, 5]])
def test_labelled_waves_keep_their_gaps(tmp_path, name, waves):
    frame = pd.DataFrame({"id": 1, "t": [1, 2, 4, 5]})
    path = labelled(tmp_path / name, frame, {"t": {wave: "EDCBA"[wave - 1] for wave in waves}})
    assert has_lag(bd.read(path)) == [False, True, False, True]


def test_statas_weeks_run_evenly_across_the_new_year(tmp_path):
    weeks = pd.to_datetime(["2019-12-17", "2019-12-24", "2020-01-01", "2020-01-15"])
    frame = pd.DataFrame({"id": 1, "t": weeks})
    frame.to_stata(tmp_path / "t.dta", write_index=False, convert_dates={"t": "tw"})
    assert has_lag(bd.read(tmp_path / "t.dta")) == [False, True, True, False]

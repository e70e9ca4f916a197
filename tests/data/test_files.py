import gzip
import io
import unicodedata

import numpy as np
import pandas as pd
import pytest

import bayesdebias as bd

TABLE = pd.DataFrame(
    {
        "id": [1, 2, 3, 4],
        "région": ["Zürich", "São Paulo", "Besançon", "a; b, c"],
        "wage": [1234.5, -0.25, np.nan, 0.1 + 0.2],
    }
)
CSV = TABLE.to_csv(index=False, lineterminator="\n")
EUROPEAN = TABLE.to_csv(index=False, lineterminator="\n", sep=";", decimal=",")


@pytest.fixture
def read(tmp_path):
    def read(content, name="data.csv", **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return bd.read(tmp_path / name, **options)

    return read


SAME = {
    "plain": CSV,
    "bom": CSV.encode("utf-8-sig"),
    "utf16": CSV.encode("utf-16"),
    "utf16 without a mark": CSV.encode("utf-16-be"),
    "utf32": CSV.encode("utf-32"),
    "gzip": gzip.compress(CSV.encode()),
    "windows lines": CSV.replace("\n", "\r\n"),
    "old mac lines": CSV.replace("\n", "\r"),
    "decomposed accents": unicodedata.normalize("NFD", CSV),
    "tabs": TABLE.to_csv(index=False, sep="\t"),
    "decimal commas": EUROPEAN,
    "thousands": EUROPEAN.replace("1234,5", "1.234,5"),
    "quoted thousands": CSV.replace("1234.5", '"1,234.5"'),
    "excel hint": "sep=;\n" + EUROPEAN,
    "title": "Wages, 1980\n\n" + CSV,
    "padded title": "Wages;;\n;;\n" + EUROPEAN,
    "empty rows": "\n" + CSV.replace("\n2,", "\n\n,,\n  \n2,") + "\n\n",
    "padded names": CSV.replace("id,région,wage", " id , région\u00a0,wage  "),
    "trailing delimiter": CSV.replace("\n", ",\n"),
    "trailing delimiter in rows": CSV.replace("\n", ",\n").replace("wage,", "wage"),
    "dot": CSV.replace("Besançon,", "Besançon,."),
    "NA": CSV.replace("Besançon,", "Besançon, NA"),
    "stata code": CSV.replace("Besançon,", "Besançon,.a"),
    "full-width digits": CSV.replace("1234.5", "１２３４．５"),
    "unicode minus": CSV.replace("-0.25", "−0.25"),
}


@pytest.mark.parametrize("form", SAME)
def test_files_as_people_save_them(read, form):
    pd.testing.assert_frame_equal(read(SAME[form]), TABLE, check_exact=True)


@pytest.mark.parametrize(
    ("words", "encoding"),
    [
        (["Zürich", "São Paulo", "Besançon"], "cp1252"),
        (["Tromsø", "5 €"], "cp1252"),
        (["Москва", "Новосибирск", "Екатеринбург", "Нижний Новгород"], "cp1251"),
        (["Łódź", "Wrocław", "Gdańsk", "Białystok", "Częstochowa"], "cp1250"),
    ],
)
def test_a_code_page_is_detected_and_announced(read, words, encoding):
    content = ("city,n\n" + "".join(f"{word},1\n" for word in words)).encode(encoding)
    with pytest.warns(bd.DataWarning, match=f"read as {encoding}"):
        assert list(read(content)["city"]) == words
    assert list(read(content, encoding=encoding)["city"]) == words


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "empty"),
        ("a,b\n", "no rows"),
        ("a;b\n1.234;1\n2.500;2\n", r"'1\.234' in column 'a', row 2, is ambiguous.*decimal="),
        ('a,b\n"1,234",1\n"2,500",2\n', "ambiguous"),
        ("a;b\n1.5;1,5\n2.5;2,5\n", "decimal points.*decimal commas"),
        ("a,b\n1,2\n3,4,5\n6,7\n8,9\n", "Line 3 has 3 fields"),
        ("a,b,c\n1,2,3\n3,4,5\n6,7", "Line 4 has 2 fields"),
        ("a,b\n1,2,3\n4,5,6\n7,8,9\n", "too few names"),
        ("1,2\n3,4\n5,6\n", "looks like data"),
        ("a,a\n1,2\n", "several columns 'a'"),
        ("height,mass\ncm,kg\n1,2\n3,4\n", "both look like headers"),
        ('a,b,c\n1,"x,2\n3,y,4\n5,z,6\n', "quotation mark on line 2"),
        ('a,b,c\n1,"x,2\n3,y,4\n5,z",6\n7,w,8\n', "quotation mark on line 2"),
        ("a b\n1 2\n3 4\n", "delimiter=' '"),
        ("a,b\né,1\né,2\n".encode() + "é,3\n".encode("cp1252"), "Line 4 is not valid utf-8"),
        (bytes(range(256)), "not a text table|not valid"),
        ("a,b\n1,x\x00\n2,y\n", "Line 2 holds a NUL"),
        (b"\x89HDF\r\n", "bayesdebias.load"),
    ],
)
def test_an_ambiguous_or_broken_file_names_the_cause(read, content, cause):
    with pytest.raises(bd.InputError, match=cause):
        read(content)


def test_options_settle_what_is_ambiguous(read):
    assert list(read("a;b\n1.234;1\n", decimal=",")["a"]) == [1234]
    assert list(read("a;b\n1.234;1\n", decimal=".")["a"]) == [1.234]
    assert list(read("a;b\n1.234;0,5\n")["a"]) == [1234]
    assert list(read("Wages,1980\na,b\n1,2\n", header_row=2)) == ["a", "b"]
    assert list(read("a   b\n 1 2\n", delimiter=" ")["b"]) == [2]
    assert read("a,b\n-99,1\n2,2\n", missing=["-99"])["a"].isna().tolist() == [True, False]


def test_ids_survive(read):
    frame = read("zip,long,gappy\n01234,12345678901234567890,9007199254740993\n1234,1,\n")
    assert list(frame["zip"]) == ["01234", "1234"]
    assert frame["long"][0] == "12345678901234567890"
    assert frame["gappy"][0] == 9007199254740993


def test_flags_dates_and_words(read):
    frame = read("f,iso,d,w\nTRUE,2020-01-31,31.01.2020,None\nfalse,2020-02-01,01.02.2020,Some\n")
    assert list(frame["f"]) == [True, False]
    assert list(frame["iso"]) == list(frame["d"]) == list(pd.date_range("2020-01-31", periods=2))
    assert read("d,n\n31jan2020,1\n")["d"][0] == frame["iso"][0]
    assert list(frame["w"]) == ["None", "Some"]


@pytest.mark.parametrize(
    ("content", "message", "first_column"),
    [
        ("d,n\n01/02/2020,1\n01/03/2020,2\n", "day-first", ["01/02/2020", "01/03/2020"]),
        ("a,b\n1,2\n3,4\nSource: census\n", "notes or totals", [1, 3]),
        ("a,b\nx,2\ny,4\nTotal,6\n", "notes or totals", ["x", "y"]),
        ("a,b\n1,2\n3,4\na,b\n5,6\n", "repeated header", [1, 3, 5]),
        ("a,b\n1,2\n<5,4\n3,4\n", "'<5' in row 3", ["1", "<5", "3"]),
        ("a,b\n(1.5),2\n2.5-,4\n3,4\n", "read as negative", [-1.5, -2.5, 3]),
        ("c,b\nDE,2\nNA,4\n", "Namibia", ["DE"]),
    ],
)
def test_doubtful_cells_are_announced(read, content, message, first_column):
    with pytest.warns(bd.DataWarning, match=message):
        assert list(read(content).iloc[:, 0].dropna()) == first_column


def test_an_exported_index_and_year_columns(read):
    assert list(read(",a\n0,5\n1,6\n")) == ["Unnamed: 0", "a"]
    assert list(read("country,1980,1981\nx,1,2\ny,3,4\n")) == ["country", "1980", "1981"]


def test_parquet_keeps_a_named_index(tmp_path):
    TABLE.set_index("id").to_parquet(tmp_path / "t.parquet")
    pd.testing.assert_frame_equal(bd.read(tmp_path / "t.parquet"), TABLE, check_like=True)


def test_stata_labels_and_missing_strings(tmp_path):
    frame = pd.DataFrame({"age": [30, 99, 41], "u": [0, 1, 1], "s": ["é", "", "b"]})
    labels = {"age": {99: "refused"}, "u": {0: "out", 1: "in"}}
    frame.to_stata(tmp_path / "t.dta", write_index=False, value_labels=labels, version=118)
    got = bd.read(tmp_path / "t.dta")
    assert list(got["age"]) == [30, 99, 41]
    assert list(got["u"].cat.categories) == ["out", "in"]
    assert list(got["s"].dropna()) == ["é", "b"]


def test_excel_with_a_title_and_several_sheets(tmp_path):
    path = tmp_path / "t.xlsx"
    table = TABLE.assign(wage=[1.234, 2.5, np.nan, 4])
    with pd.ExcelWriter(path) as book:
        table.assign(wage=[1.234, "2.5", ".", 4]).to_excel(
            book, sheet_name="wages", startrow=2, startcol=1, index=False
        )
        book.sheets["wages"]["B1"] = "Wages in 1980"
        table.to_excel(book, sheet_name="copy", index=False)
    with pytest.raises(bd.InputError, match="Several sheets hold data: 'wages', 'copy'"):
        bd.read(path)
    pd.testing.assert_frame_equal(bd.read(path, sheet="wages"), table)
    pd.testing.assert_frame_equal(bd.read(path, sheet=1), table)


@pytest.mark.parametrize("suffix", ["dta", "parquet", "xlsx"])
def test_a_truncated_binary_file_is_refused(tmp_path, read, suffix):
    path = tmp_path / f"whole.{suffix}"
    writer = {"dta": "to_stata", "parquet": "to_parquet", "xlsx": "to_excel"}[suffix]
    getattr(pd.DataFrame({"a": np.arange(500.0)}), writer)(path)
    content = path.read_bytes()
    with pytest.raises(bd.InputError, match="damaged"):
        read(content[: len(content) // 2], f"half.{suffix}")


@pytest.mark.parametrize(
    ("content", "delimiter"),
    [
        ('id,addr,x\n1,"12 Main St, Apt 4\nBoston, MA",1\n2,b,2\n3,c,3\n', ","),
        ('id,note\n1,"a, b, c\nd, e, f\n\ng"\n2,b\n', ","),
        ('id,t\n1,"' + "a" * 140_000 + '"\n2,b\n', ","),
        ("id,x\nA,Inf\nB,1\nC,3\nD,5\n", ","),
        ("id,x,y\nA,.a,.a\nB,1,2\nC,3,4\nD,5,6\n", ","),
        ('"id"\t"x"\n"1"\t7\t1.5\n"2"\t8\t2.5\n', "\t"),
        ("id\tx\n1\t7\t1.5\n2\t8\t2.5\n", "\t"),
        ('"id" "x"\n"Mazda RX4" 7 1.5\n"Valiant" 8 2.5\n', " "),
    ],
    ids=range(8),
)
def test_valid_files_read_as_in_pandas(read, content, delimiter):
    expected = pd.read_csv(io.StringIO(content), sep=delimiter, na_values=[".a"])
    pd.testing.assert_frame_equal(read(content), expected)


def test_codes_that_resemble_exponents_and_ids_written_as_floats_survive(read):
    frame = read("cusip,id,x\n037833100,9007199254740993.0,1e5\n59491E104,1.0,2\n")
    assert frame.to_dict("list") == {
        "cusip": ["037833100", "59491E104"],
        "id": [9007199254740993, 1],
        "x": [1e5, 2],
    }


@pytest.mark.parametrize(
    ("cells", "expected"),
    [(["(1)", "(2)"], ["(1)", "(2)"]), (["25e3", "5"], [25000, 5]), (["1E100", "5"], [1e100, 5])],
)
def test_cells_that_only_resemble_accounts_or_codes(tmp_path, cells, expected):
    path = tmp_path / "cells.csv"
    pd.DataFrame({"a": cells, "b": 1}).to_csv(path, index=False)
    assert bd.read(path)["a"].tolist() == expected


@pytest.mark.parametrize(
    ("cell", "missing", "message"),
    [("1.23457E+17", None, "shortens long ids"), ("NA", [-99], "kept as a label")],
)
def test_values_that_may_be_damaged_or_missing_warn(tmp_path, cell, missing, message):
    path = tmp_path / "cells.csv"
    other = "north" if missing else cell
    path.write_text(f"a,b\n{other},1\n{cell},2\n")
    with pytest.warns(bd.DataWarning, match=message):
        bd.read(path, missing=missing)

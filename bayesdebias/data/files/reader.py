"""Data files of every supported format."""

import gzip
import io
import os
import unicodedata
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesdebias._errors import InputError, WarningLog, nearest, some
from bayesdebias.data._frame import as_frame
from bayesdebias.data._options import check_choice, check_integer, public
from bayesdebias.data.files.cells import typed_table
from bayesdebias.data.files.delimited import split_text
from bayesdebias.data.files.encoding import decode_text
from bayesdebias.data.files.layout import find_table

_SUFFIXES = {".dta": "Stata", ".parquet": "Parquet", ".pq": "Parquet", ".xlsx": "Excel"}
_SIGNATURES = {
    b"PAR1": "Parquet",
    b"<stata_dta>": "Stata",
    b"PK\x03\x04": "Excel",
    b"\xd0\xcf\x11\xe0": "Excel",
}
_FOREIGN = {
    b"\x89HDF": "a netCDF or HDF5 file; open a saved result with bayesdebias.load",
    b"$FL": "an SPSS file; export it as CSV or Stata",
    b"%PDF": "a PDF; export the table as CSV",
}


@public
def read(
    path: str | os.PathLike[str],
    *,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header_row: int | None = None,
    missing: Sequence[str] | None = None,
    sheet: str | int | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV, Stata, Parquet or Excel file as people save them.

    Encoding, delimiter, decimal mark and header are found from the file. Where they are
    ambiguous, an error or warning names the cause and the option that settles it.

    Parameters
    ----------
    path : str or path
        A local file, which may be gzip-compressed.
    encoding : str, optional
        A text file's encoding, such as ``"cp1250"``.
    delimiter : str, optional
        The character between a text file's fields; ``" "`` stands for any run of spaces.
    decimal : {".", ","}, optional
        The decimal mark. The other mark may then group thousands.
    header_row : int, optional
        The row that holds the column names, counting from 1 as an editor does.
    missing : list of str, optional
        The cells that mean "missing" beside empty ones, in place of the usual ``"."``, ``"NA"``
        and the like. For text and Excel files.
    sheet : str or int, optional
        An Excel sheet's name, or its position from 0. Needed if several hold data.

    Returns
    -------
    pandas.DataFrame

    Raises
    ------
    InputError
        If the file is missing, damaged or ambiguous.
    """
    check_choice("decimal", decimal, (None, ".", ","))
    if header_row is not None:
        check_integer("header_row", header_row, minimum=1)
    tokens = [missing] if isinstance(missing, str) else missing
    source, log = existing_file(path), WarningLog()
    try:
        content = _content(source)
        kind = _format(source, content)
        text_only = {"encoding": encoding, "delimiter": delimiter}
        layout = {"decimal": decimal, "header_row": header_row, "missing": missing}
        idle: dict[str, dict[str, Any]] = {"text": {"sheet": sheet}, "Excel": text_only}
        for name, value in idle.get(kind, text_only | layout | {"sheet": sheet}).items():
            if value is not None:
                raise InputError(f"The {name} option does not apply to {kind} files. Leave it out.")
        if kind in ("Stata", "Parquet"):
            reader = _read_stata if kind == "Stata" else pd.read_parquet
            return as_frame(_binary(kind, reader, content))
        if kind == "Excel":
            cells, lengths = _pick_sheet(_binary(kind, _read_sheets, content), sheet), None
        else:
            cells, lengths, delimiter = split_text(decode_text(content, encoding, log), delimiter)
        table = find_table(cells, lengths, header_row, log)
        return typed_table(table, decimal, tokens, delimiter == ",", log)
    except InputError as error:
        raise InputError(f"Cannot read {path}. {error}") from error.__cause__


def read_draws(path: str | os.PathLike[str]) -> xr.DataTree:
    """Read draws that ArviZ or xarray wrote to a netCDF file."""
    content = existing_file(path).read_bytes()

    def load(file: io.BytesIO) -> xr.DataTree:
        if content.startswith(b"CDF"):  # netCDF 3, which has no groups
            return xr.DataTree(xr.load_dataset(file, engine="scipy"))
        with xr.open_datatree(file, engine="h5netcdf") as tree:
            return tree.load()

    try:
        return _binary("netCDF", load, content)
    except InputError as error:
        raise InputError(f"Cannot read {path}. {error}") from error.__cause__


def existing_file(path: Any) -> Path:
    """Resolve a path to read, offering similar names if nothing is there."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be a file name, not {type(path).__name__}.")
    source = Path(path).expanduser()
    if source.is_dir():
        raise InputError(f"{path} is a folder. Name a file in it.")
    if not source.exists():
        hint = nearest(source.name, (other.name for other in source.parent.glob("*")))
        raise _MissingFileError(
            f"There is no file {path}. {hint if hint.startswith('Did') else 'Check the path.'}"
        )
    return source


class _MissingFileError(InputError, FileNotFoundError):
    """Also the error that Python raises for a missing file."""


def _content(source: Path) -> bytes:
    content = source.read_bytes()
    if content.startswith(b"\x1f\x8b"):
        return _binary("gzip", lambda file: gzip.decompress(file.read()), content)
    return content


def _format(source: Path, content: bytes) -> str:
    for signature, advice in _FOREIGN.items():
        if content.startswith(signature):
            raise InputError(f"It is {advice}.")
    for signature, kind in _SIGNATURES.items():
        # A CSV may begin with a column named PAR1; a Parquet file ends with it too.
        if content.startswith(signature) and (kind != "Parquet" or content.endswith(signature)):
            return kind
    return _SUFFIXES.get(Path(source.name.lower().removesuffix(".gz")).suffix, "text")


def _binary(kind: str, reader: Any, content: bytes) -> Any:
    try:
        return reader(io.BytesIO(content))
    except ImportError as error:
        raise InputError(f"{error} Or save it as .xlsx or CSV.") from error
    except Exception as error:  # each library has its own exceptions for a damaged file
        raise InputError(
            f"It is damaged, or is no {kind} file ({error}). Export it again."
        ) from error


def _read_stata(file: io.BytesIO) -> pd.DataFrame:
    with pd.read_stata(file, iterator=True, convert_categoricals=False) as reader:
        frame, labels = reader.read(), reader.value_labels()
        # pandas has no public way to tell which label set belongs to which variable.
        label_sets = dict(zip(frame.columns, reader._lbllist, strict=True))
    for name, values in frame.items():
        named, seen = labels.get(label_sets[name], {}), np.sort(values.dropna().unique())
        text = [named.get(value) for value in seen] if named else []
        # A partly labelled variable, such as an age with 99 "refused", is a number.
        if text and None not in text and len(set(text)) == len(text):
            frame[name] = pd.Categorical(values, seen, ordered=True).rename_categories(text)
        elif values.dtype.kind in "if":
            frame[name] = values.astype(np.int64 if values.dtype.kind == "i" else np.float64)
        elif values.dtype.kind == "O":
            frame[name] = values.mask(values == "")  # Stata's missing string
    return frame


def _read_sheets(file: io.BytesIO) -> dict[str, pd.DataFrame]:
    with warnings.catch_warnings():
        # openpyxl remarks on styles and extensions that have no bearing on the values.
        warnings.filterwarnings("ignore", module="openpyxl")
        return pd.read_excel(file, sheet_name=None, header=None, dtype=object, na_filter=False)


def _pick_sheet(sheets: dict[str, pd.DataFrame], sheet: str | int | None) -> pd.DataFrame:
    names = list(sheets)
    if sheet is None:
        filled = [name for name in names if not sheets[name].empty]
        tables = [name for name in filled if min(sheets[name].shape) > 1] or filled or names[:1]
        if len(tables) > 1:
            raise InputError(f"Several sheets hold data: {some(tables)}. Choose one with sheet=.")
        sheet = tables[0]
    elif isinstance(sheet, int):
        sheet = names[check_integer("sheet", sheet, 0, len(names) - 1)]
    elif sheet not in sheets:
        raise InputError(f"It has no sheet {sheet!r}. {nearest(sheet, names)}")
    cells = sheets[sheet].fillna("")  # error values, such as #DIV/0!
    cells = cells.map(
        lambda cell: unicodedata.normalize("NFC", cell).strip() if isinstance(cell, str) else cell
    )
    return cells.astype(object).set_axis(cells.index + 1)

"""Data files of every supported format."""

import io
import os
from pathlib import Path

import pandas as pd
import xarray as xr

from bayesdebias._errors import InputError, WarningLog, nearest
from bayesdebias.data._options import check_choice, check_integer, public
from bayesdebias.data.files.cells import typed_table
from bayesdebias.data.files.delimited import ROW_NAMES, split_text
from bayesdebias.data.files.encoding import decode_text
from bayesdebias.data.files.formats import attempt, format_of, unpack
from bayesdebias.data.files.layout import find_table
from bayesdebias.data.files.missing import MissingCodes, MissingOption
from bayesdebias.data.files.sheets import read_sheet
from bayesdebias.data.files.typed import read_typed

# The options, beside missing, that apply to each format.
_OPTIONS = {
    "text": ("encoding", "delimiter", "decimal", "header_row"),
    "Excel": ("decimal", "header_row", "sheet"),
    "R": ("encoding", "sheet"),
    "SPSS": ("encoding",),
    "SAS": ("encoding",),
    "SAS transport": ("encoding",),
}


@public
def read(
    path: str | os.PathLike[str],
    *,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header_row: int | None = None,
    missing: MissingOption = None,
    sheet: str | int | None = None,
) -> pd.DataFrame:
    """Read a data file as people save them.

    It may be CSV, TSV, Excel, Stata, Parquet or Feather and, with the ``formats`` extra, SPSS,
    SAS or R. Encoding, delimiter, decimal mark and header are found from the file. Where they
    are ambiguous, an error or warning names the cause and the option that settles it.

    Parameters
    ----------
    path : str or path
        A local file, which may be compressed with gzip, bzip2, xz or zip.
    encoding : str, optional
        The encoding of a text, SPSS, SAS or R file, such as ``"cp1250"``.
    delimiter : str, optional
        The character between a text file's fields; ``" "`` stands for any run of spaces.
    decimal : {".", ","}, optional
        The decimal mark. The other mark may then group thousands.
    header_row : int, optional
        The row that holds the column names, counting from 1 as an editor does.
    missing : list or dict, optional
        The values or labels that mean "missing" beside empty cells, or a dict of them by column.
        A number matches however it is written. A list with text, or an empty one, replaces the
        usual ``"."``, ``"NA"`` and the like.
    sheet : str or int, optional
        The name of an Excel sheet or of a data frame in an R file, or its position from 0.
        Needed if several hold data.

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
    options = {
        "encoding": encoding,
        "delimiter": delimiter,
        "decimal": decimal,
        "header_row": header_row,
        "sheet": sheet,
    }
    codes = MissingCodes.of(missing)
    source = existing_file(path)
    log = WarningLog()
    try:
        name, content = unpack(source.name, source.read_bytes())
        kind = format_of(name, content)
        for option, value in options.items():
            if value is not None and option not in _OPTIONS.get(kind, ()):
                raise InputError(
                    f"The {option} option does not apply to {kind} files. Leave it out."
                )
        if kind == "Excel":
            table = find_table(read_sheet(content, sheet), None, header_row, log)
            return typed_table(table, decimal, codes, False, log)
        if kind != "text":
            return read_typed(kind, content, codes, encoding, sheet, log)
        cells, lengths, delimiter = split_text(decode_text(content, encoding, log), delimiter, log)
        table = find_table(cells, lengths, header_row, log)
        frame = typed_table(table, decimal, codes, delimiter == ",", log)
        return frame.set_index(ROW_NAMES).rename_axis(None) if ROW_NAMES in frame else frame
    except InputError as error:
        raise InputError(f"Cannot read {path}. {error}") from error.__cause__


def read_draws(path: str | os.PathLike[str]) -> xr.DataTree:
    """Read draws that ArviZ or xarray wrote to a netCDF file."""
    content = existing_file(path).read_bytes()

    def load(content: bytes) -> xr.DataTree:
        file = io.BytesIO(content)
        if content.startswith(b"CDF"):  # netCDF 3, which has no groups
            return xr.DataTree(xr.load_dataset(file, engine="scipy"))
        with xr.open_datatree(file, engine="h5netcdf") as tree:
            return tree.load()

    try:
        return attempt("netCDF", load, content)
    except InputError as error:
        raise InputError(f"Cannot read {path}. {error}") from error.__cause__


def existing_file(path: object) -> Path:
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

"""What kind of file some bytes are, once they are unpacked."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
from collections.abc import Callable
from pathlib import PurePosixPath
from typing import TypeVar

from bayesdebias._errors import InputError, some

Value = TypeVar("Value")

_PACKED: dict[bytes, tuple[str, Callable[[bytes], bytes]]] = {
    rb"\x1f\x8b": ("gzip", gzip.decompress),
    rb"BZh\d1AY&SY": ("bzip2", bz2.decompress),
    rb"\xfd7zXZ\x00": ("xz", lzma.decompress),
}
_MOST_LAYERS = 3  # such as a compressed R file in a zip archive
_SIGNATURES = {
    rb"PAR1.*PAR1\Z": "Parquet",  # a CSV may begin with a column named PAR1
    rb"ARROW1\x00|FEA1\x00": "Feather",
    rb"<stata_dta>|[\x69-\x73][\x01\x02]\x01\x00": "Stata",
    rb"\$FL[23]": "SPSS",
    rb".{40}ASCII SPSS PORT FILE": "SPSS portable",
    rb"\x00{12}\xc2\xea\x81\x60": "SAS",
    rb"HEADER RECORD\*{7}LIB": "SAS transport",
    rb"RD[XAB][23]\r?\n[XAB]\r?\n|[XB]\n\x00{3}[\x02\x03]": "R",
    rb"PK\x03\x04|\xd0\xcf\x11\xe0": "Excel",
}
_SUFFIXES = {
    ".dta": "Stata",
    ".parquet": "Parquet",
    ".pq": "Parquet",
    ".feather": "Feather",
    ".xlsx": "Excel",
    ".sav": "SPSS",
    ".por": "SPSS portable",
    ".sas7bdat": "SAS",
    ".xpt": "SAS transport",
    ".rds": "R",
    ".rda": "R",
    ".rdata": "R",
}
_FOREIGN = {
    rb"\x89HDF|CDF[\x01\x02]": "a netCDF or HDF5 file; open a saved result with bayesdebias.load",
    rb"%PDF": "a PDF; export the table as CSV",
    rb"\*\*COMPRESSED\*\*": "a SAS CPORT file; export it from SAS as CSV or XPORT",
    rb"SQLite format 3\x00": "an SQLite database; read a table of it with pandas.read_sql",
    rb"\x80[\x02-\x05]": "a pickle; if you trust it, open it with pandas.read_pickle",
    rb"MATLAB \d\.\d MAT-file": "a MATLAB file; open it with scipy.io.loadmat",
    rb"\x93NUMPY": "a NumPy array; open it with numpy.load",
    rb"\x28\xb5\x2f\xfd": "compressed with Zstandard; unpack it first",
    rb"7z\xbc\xaf|Rar!\x1a|.{257}ustar[\x00 ]": "a 7z, RAR or tar archive; extract the table first",
    rb"PK\x03\x04.{26}mimetype": "an OpenDocument file; save it as .xlsx or CSV",
}


def unpack(name: str, content: bytes) -> tuple[str, bytes]:
    """Undo any compression, giving the name and content of the file inside."""
    for _ in range(_MOST_LAYERS):
        packing = next((how for start, how in _PACKED.items() if re.match(start, content)), None)
        if packing is not None:
            content = attempt(packing[0], packing[1], content)
            name = re.sub(r"(?i)\.(gz|bz2|xz)$", "", name)
        elif content.startswith(b"PK\x03\x04") and (
            member := attempt("zip or Excel", _unzip, content)
        ):
            name, content = member
        else:
            break
    return name, content


def format_of(name: str, content: bytes) -> str:
    """Name the format by the file's first bytes or else its suffix; "text" if neither tells."""
    for start, advice in _FOREIGN.items():
        if re.match(start, content, re.DOTALL):
            raise InputError(f"It is {advice}.")
    for start, kind in _SIGNATURES.items():
        if re.match(start, content, re.DOTALL):
            return kind
    return _SUFFIXES.get(PurePosixPath(name.lower()).suffix, "text")


def attempt(kind: str, reader: Callable[[bytes], Value], content: bytes) -> Value:
    """Run a library's reader, and word its failure."""
    try:
        return reader(content)
    except (InputError, MemoryError):
        raise
    except ImportError as error:
        raise InputError(
            f"It is in the {kind} format, which needs an optional package ({error}). In the "
            'folder of your bayesdebias clone, run pip install ".[formats]"; or export the file '
            "as CSV or Stata."
        ) from error
    except Exception as error:  # each library has its own exceptions for a damaged file
        raise InputError(
            f"It is damaged, or is no {kind} file ({error}). Export it again."
        ) from error


def _unzip(content: bytes) -> tuple[str, bytes] | None:
    """Take the one file of an archive, or give None if the archive is itself a workbook."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if {"[Content_Types].xml", "mimetype"} & set(archive.namelist()):
            return None
        hidden = re.compile(r"(^|/)(\.|__MACOSX/)|/$")
        names = [name for name in archive.namelist() if not hidden.search(name)]
        tables = [name for name in names if not re.search(r"(?i)readme|licen[cs]e|\.pdf$", name)]
        if len(tables) != 1 and len(names) != 1:
            raise InputError(
                f"It is a zip archive of {len(names)} files ({some(names)}). Extract the table."
            )
        name = (tables or names)[0]
        if archive.getinfo(name).flag_bits & 1:
            raise InputError("It is a zip archive with a password. Extract the table first.")
        return name, archive.read(name)

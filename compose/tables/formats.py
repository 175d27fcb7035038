"""Telling a file's format and encoding from its first bytes."""

from __future__ import annotations

import codecs
import os
import re
import zipfile
from contextlib import suppress
from pathlib import Path

from loopwright.compose.errors import DataError
from loopwright.compose.support.inputs import mark_input

GZIP = b"\x1f\x8b"
ZIP = b"PK\x03\x04"

_PANDAS = "Save it as CSV, as with pandas' to_csv"
_SPREADSHEET = "Save it as CSV or xlsx"
_UNPACK = "Unpack it, and save the table as CSV or xlsx"
_MATLAB = "a MATLAB .mat file", "Save it as CSV, as with writetable"
_NUMPY = "a NumPy file", "Save it as CSV, as with np.savetxt and a header"
_BY_START = {
    rb"MATLAB \d\.\d MAT|Octave-1-": _MATLAB,
    rb"PAR1[\0-\x1f]": ("a Parquet file", _PANDAS),
    rb"ARROW1\0|FEA1\0": ("a Feather or Arrow file", _PANDAS),
    rb"\x89HDF|CDF[\1\2\5]": ("an HDF5 or NetCDF file", _PANDAS),
    rb"\x80[\2-\5]": ("a Python pickle", _PANDAS),
    rb"SQLite format 3\0": ("an SQLite database", _PANDAS),
    rb"\x93NUMPY": _NUMPY,
    rb"TDSm": ("a LabVIEW TDMS file", _SPREADSHEET),
    rb"%PDF-": ("a PDF document", "Save the table in it as CSV or xlsx"),
    rb"\x89PNG|\xff\xd8\xff": ("a picture", "Save the numbers as CSV or xlsx"),
    rb"\xd0\xcf\x11\xe0": ("an old .xls workbook, or one with a password", _SPREADSHEET),
    rb"\x1f\x8b|BZh\d1AY|\xfd7zXZ|\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!\x1a": ("compressed", _UNPACK),
    rb"version https://git-lfs": ("a Git LFS pointer", "Fetch its content with git lfs pull"),
}
_BY_MEMBER = {
    r"content\.xml": ("an OpenDocument file", _SPREADSHEET),
    r"xl/workbook\.bin": ("a binary .xlsb workbook", _SPREADSHEET),
    r"Index/.*\.iwa": ("a Numbers document", _SPREADSHEET),
    r"word/.*": ("a Word document", "Save the table in it as CSV or xlsx"),
    r".*\.npy": _NUMPY,
}


def encoding_of(start: bytes) -> str:
    """The Unicode encoding that a file's first four bytes show, or else UTF-8."""
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if 0 in start[:2]:
        return "utf-16-le" if start[0] else "utf-16-be"
    return "utf-8-sig"


def is_undecoded(text: str) -> bool:
    """Whether text holds bytes that were not UTF-8, as "surrogateescape" keeps them."""
    return not text.isascii() and re.search("[\udc80-\udcff]", text) is not None


def first_bytes(path: Path, count: int) -> bytes:
    """The start of an input file."""
    if not os.path.isfile(path):
        folder = ", only a folder" if os.path.isdir(path) else ""
        raise DataError(f"there is no file {path}{folder}.")
    mark_input(path)
    try:
        with path.open("rb") as file:
            return file.read(count)
    except OSError as error:
        raise DataError(f"cannot read {path}: {error.strerror}.") from error


def foreign_format(path: Path) -> tuple[str, str] | None:
    """What a file is and how to get a table from it, if it is neither text nor an xlsx workbook."""
    start = first_bytes(path, 64)
    if start.startswith(ZIP):
        with suppress(zipfile.BadZipFile, ValueError), zipfile.ZipFile(path) as archive:
            names = archive.namelist()
            for pattern, found in _BY_MEMBER.items():
                if any(re.fullmatch(pattern, name) for name in names):
                    return found
            if "[Content_Types].xml" not in names:
                return "a zip archive", _UNPACK
        return None
    # MATLAB's oldest format has no signature, and Octave's default one is text.
    if path.suffix.lower() == ".mat" and (0 in start or start.startswith(b"# Created by Octave")):
        return _MATLAB
    return next((found for sign, found in _BY_START.items() if re.match(sign, start)), None)


def is_workbook(path: Path) -> bool:
    """Whether a table is an xlsx workbook and not text. Any other format is refused by name."""
    if found := foreign_format(path):
        raise DataError(f"{path} is {found[0]}, which is not read. {found[1]}.")
    return first_bytes(path, 4) == ZIP

"""Formats that are not read. Each is named, with a way to convert it."""

import re

from survstream.errors import InputError

_THEN_CSV = "then write.csv"
_BINARY = [
    (rb"%PDF-", "a PDF document", "ask for the data as CSV, or extract the table with Tabula"),
    (
        rb"SQLite format 3\0",
        "an SQLite database",
        "export a table with: sqlite3 -header -csv FILE 'select * from TABLE' > cases.csv",
    ),
    (rb".{8}DUCK[\0-\xff]\0\0", "a DuckDB database", "export with: COPY TABLE TO 'cases.parquet'"),
    (rb"\0\x01\0\0Standard (Jet|ACE) DB", "an Access database", "export a table with mdb-export"),
    (
        rb"[\x03\x04\x30\x31\x43\x83\x8b\xf5].[\x01-\x0c][\x01-\x1f].{3}\0",
        "a dBase file",
        f"convert it in R with foreign::read.dbf, {_THEN_CSV}",
    ),
    (rb".{257}ustar(\0|  \0)", "a tar archive", "unpack it with tar -xf, and name one file"),
    (rb"7z\xbc\xaf\x27\x1c", "a 7-Zip archive", "unpack it with 7z x, and name one file"),
    (rb"Rar!\x1a\x07", "a RAR archive", "unpack it with unrar x, and name one file"),
    (rb"\x89HDF\r\n", "an HDF5 file", "convert it in Python with pandas.read_hdf, then to_csv"),
    (rb"MATLAB \d\.\d MAT-file", "a MATLAB file", "export the table with writetable"),
    (rb"ORC[\0-\x1f]", "an ORC file", "convert it in Python with pandas.read_orc, then to_parquet"),
    (rb"FEA1", "a Feather file of version 1", "write it again with a current write_feather"),
    (
        rb"\x80[\x02-\x05]",
        "a Python pickle",
        "if you trust it, convert it with pandas.read_pickle, then to_parquet",
    ),
    (
        rb"\*\*COMPRESSED\*\*",
        "a SAS CPORT file",
        "restore it in SAS with PROC CIMPORT, and name the sas7bdat file",
    ),
    (
        rb"\0{12}\xc2\xea\x81\x63",
        "a SAS catalogue of formats",
        "name the sas7bdat file, and keep the catalogue beside it",
    ),
    (rb"\{\\rtf", "an RTF document", "copy its table into a spreadsheet"),
    (rb"\x89PNG|\xff\xd8\xff|GIF8[79]a|II\*\0", "an image", "ask for the data as CSV"),
]
_TEXT = [
    (
        r"(?=<).*urn:schemas-microsoft-com:office:spreadsheet",
        "an Excel 2003 XML workbook",
        "open it in a spreadsheet and save it as xlsx",
    ),
    (
        r"(?=<).*<(!doctype html|html|table)[\s>]",
        "an HTML page",
        "if it holds the table, open it in a spreadsheet and save it as xlsx or CSV",
    ),
    (
        r"<\?xml|<!--|<[\w:]+(\s[^<>]*)?>\s*<",
        "XML, but not NAACCR's",
        "convert it in Python with pandas.read_xml, then to_csv",
    ),
    (
        r"(%[^\n]*\n\s*)*@relation\s",
        "an ARFF file",
        f"convert it in R with foreign::read.arff, {_THEN_CSV}",
    ),
    (
        r"\[System\]\s.*(SEER\*Stat|Output filename=)",
        "a SEER*Stat dictionary",
        "name the data file that was exported with it",
    ),
    (
        r"version https://git-lfs",
        "a Git LFS pointer",
        "get the file itself with git lfs pull",
    ),
]


def refuse_foreign_bytes(start: bytes) -> None:
    _refuse([(name, remedy) for mark, name, remedy in _BINARY if re.match(mark, start, re.S)])


def refuse_foreign_text(start: str) -> None:
    _refuse([(name, remedy) for mark, name, remedy in _TEXT if re.match(mark, start, re.S | re.I)])


def _refuse(found: list[tuple[str, str]]) -> None:
    if found:
        raise InputError("it is {}, which survstream does not read: {}".format(*found[0]))

"""A file's own bytes, out of whatever compression or archive holds them."""

import bz2
import gzip
import lzma
import re
import shutil
import tempfile
import zipfile
from contextlib import ExitStack
from pathlib import Path
from typing import Any, BinaryIO

import pyarrow as pa

from survstream.errors import InputError
from survstream.files.tables import quoted

_WORKBOOK_PARTS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}
_DEEPEST = 3


def unpacked(path: Path, stack: ExitStack) -> BinaryIO:
    """A file that can be sought in: a temporary copy, unless it is plain already."""

    def copy(source: Any) -> BinaryIO:
        target = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        shutil.copyfileobj(source, target, 1 << 20)
        target.seek(0)
        return target

    file: BinaryIO = stack.enter_context(path.open("rb"))
    file = file if file.seekable() else copy(file)
    for _ in range(_DEEPEST):
        if (content := _content(file)) is None:
            break
        file = copy(content)
    file.seek(0)
    return file


def peek(file: BinaryIO, count: int) -> bytes:
    file.seek(0)
    start = file.read(count)
    file.seek(0)
    return start


def _content(file: BinaryIO) -> Any:
    start = peek(file, 10)
    if start.startswith(b"\x1f\x8b"):
        return gzip.GzipFile(fileobj=file, mode="rb")
    if re.match(rb"BZh[1-9]1AY&SY", start):
        return bz2.BZ2File(file)
    if start.startswith(b"\xfd7zXZ\0"):
        return lzma.LZMAFile(file)
    if start.startswith(b"\x28\xb5\x2f\xfd"):
        return pa.CompressedInputStream(file, "zstd")
    if start.startswith(b"PK\x03\x04") and zipfile.is_zipfile(file):
        return _only_member(zipfile.ZipFile(file))
    return None


def _only_member(archive: zipfile.ZipFile) -> Any:
    names = [n for n in archive.namelist() if not re.search(r"/$|^__MACOSX/|\.DS_Store$", n)]
    if _WORKBOOK_PARTS & {name.lower().replace("\\", "/") for name in names}:
        return None
    if "word/document.xml" in names:
        raise InputError("it is a Word document: copy its table into a spreadsheet")
    if "[Content_Types].xml" in names:
        return None
    if len(names) != 1:
        raise InputError(
            f"it is a zip archive of {quoted(names, 10)}: unpack it, and name one file"
        )
    if archive.getinfo(names[0]).flag_bits & 1:
        raise InputError("it is a zip archive with a password: unpack it first")
    return archive.open(names[0])

"""Which encoding a text file is in."""

import codecs
import re
from collections.abc import Iterable
from typing import BinaryIO

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_CODE_PAGES = (
    "cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1257", "iso8859-2", "iso8859-15",
    "mac-roman", "cp850", "cp852", "cp437", "cp866", "cp932", "gb18030", "cp949", "cp950",
)  # fmt: skip
_SAMPLE_BYTES = 1 << 22
_XML_ENCODING = re.compile(rb"""<\?xml[^>]*encoding=["']((?i:iso-8859|windows)-\d+)""")


def detect_encoding(file: BinaryIO, words: Iterable[str]) -> str:
    """A legacy code page is told by which one spells the configuration's own `words`.

    If they are all ASCII, the choice cannot change which of them a value matches.
    """
    file.seek(0)
    sample = file.read(_SAMPLE_BYTES)
    for mark, encoding in _MARKS:
        if sample.startswith(mark):
            return encoding
    even, odd = sample[0:2000:2].count(0), sample[1:2000:2].count(0)
    if max(even, odd) > len(sample[:2000]) / 8:
        return "utf-16-be" if even > odd else "utf-16-le"
    if declared := _XML_ENCODING.match(sample):
        return declared[1].decode()
    if sample.startswith(codecs.BOM_UTF8) or _is_nearly_utf8(sample) or _is_utf8(file):
        return "utf-8-sig"
    telling = [word.casefold() for word in words if not word.isascii()]

    def matches(encoding: str) -> int:
        text = sample.decode(encoding, errors="replace").casefold() if telling else ""
        return sum(word in text for word in telling)

    return max(_CODE_PAGES, key=matches)


def _is_nearly_utf8(sample: bytes) -> bool:
    """A stray byte does not make it a code page, in which few sequences would pass as UTF-8."""
    text = "" if sample.isascii() else sample.decode(errors="replace")
    return len(text) - len(text.encode("ascii", errors="ignore")) > 4 * text.count("\ufffd")


def _is_utf8(file: BinaryIO) -> bool:
    decoder = codecs.getincrementaldecoder("utf-8")()
    file.seek(0)
    try:
        while chunk := file.read(_SAMPLE_BYTES):
            decoder.decode(chunk[:4] if chunk.isascii() else chunk)
        decoder.decode(b"", final=True)
    except UnicodeDecodeError:
        return False
    return True

"""NAACCR XML: a row for each tumour, with the items of its patient and of the file."""

import re
from collections.abc import Iterator, Sequence
from typing import Any, TextIO
from xml.sax.handler import ContentHandler

from survstream.errors import needs_extra
from survstream.files.tables import Chunk, Row, Table, chunks_of_rows

_ITEM_NAME = re.compile(r"""naaccrId\s*=\s*["']([^"'<>]+)["']""")
_BLOCK = 1 << 20
_OVERLAP = 200


def read_naaccr(text: TextIO) -> Table:
    with needs_extra("files", "reading NAACCR XML"):
        from defusedxml.expatreader import create_parser
    # Empty items are not written, so a name may first occur anywhere in the file.
    found: dict[str, None] = {}
    block = ""
    while more := text.read(_BLOCK):
        block = block[-_OVERLAP:] + more
        found |= dict.fromkeys(_ITEM_NAME.findall(block))

    def rows(names: Sequence[str]) -> Iterator[Row]:
        parser = create_parser()
        tumours = _Tumours(parser)
        parser.setContentHandler(tumours)
        text.seek(0)
        block = text.read(_BLOCK).lstrip("\ufeff")
        while block:
            parser.feed(block)
            if not (block := text.read(_BLOCK)):
                parser.close()
            yield from ((line, list(map(items.get, names))) for line, items in tumours.complete)
            tumours.complete.clear()

    def chunks(names: Sequence[str]) -> Iterator[Chunk]:
        return chunks_of_rows(rows(names), names)

    return Table(list(found), chunks)


class _Tumours(ContentHandler):
    def __init__(self, parser: Any) -> None:
        super().__init__()
        self.complete: list[tuple[int, dict[str, str]]] = []
        self._parser = parser
        self._levels: list[dict[str, str]] = [{}]  # the file's items, a patient's, a tumour's
        self._of_patient: list[tuple[int, dict[str, str]]] = []
        self._item: str | None = None

    def startElement(self, name: str, attrs: Any) -> None:
        tag = name.rpartition(":")[2]
        if tag == "Item" and (item := attrs.get("naaccrId")):
            self._item, self._levels[-1][item] = item, ""
        elif tag in ("Patient", "Tumor"):
            self._levels.append({})
            if tag == "Tumor":
                self._of_patient.append((self._parser.getLineNumber(), self._levels[-1]))

    def characters(self, content: str) -> None:
        if self._item:
            self._levels[-1][self._item] += content

    def endElement(self, name: str) -> None:
        tag, self._item = name.rpartition(":")[2], None
        if tag == "Tumor":
            self._levels.pop()
        elif tag == "Patient":
            shared = self._levels[0] | self._levels.pop()
            self.complete += [(line, shared | items) for line, items in self._of_patient]
            self._of_patient = []

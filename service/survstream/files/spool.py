"""Messages held in a temporary file, to come back in any order."""

import mmap
import tempfile
from functools import cached_property

import numpy as np

from survstream.records.columnar import arrow
from survstream.stats.compiled import Array


class Spool:
    """The file has no name, so nothing of it outlasts the process."""

    def __init__(self) -> None:
        self._file = tempfile.TemporaryFile()  # noqa: SIM115
        self._ends = [np.zeros(1, np.int64)]

    def add(self, messages: arrow.Texts) -> None:
        data, offsets = arrow.to_bytes(messages)
        self._ends.append(offsets[1:] - offsets[0] + self._file.tell())
        self._file.write(data[offsets[0] : offsets[-1]].data)

    def take(self, positions: Array) -> arrow.Texts:
        """Once every message has been added."""
        return arrow.take(self._messages, positions)

    @cached_property
    def _messages(self) -> arrow.Texts:
        self._file.flush()
        data = mmap.mmap(self._file.fileno(), 0, access=mmap.ACCESS_READ)
        return arrow.from_bytes(data, np.concatenate(self._ends))

    def close(self) -> None:
        self._file.close()

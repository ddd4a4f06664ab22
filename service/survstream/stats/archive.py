"""The file of a saved model: NumPy's zip of arrays, with a header in JSON."""

import json
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from survstream.errors import InputError, StateError
from survstream.saving import replacing_privately
from survstream.stats.compiled import Array

FORMAT = 1
_HEADER = "survstream_model"


def write_archive(path: Path, header: dict[str, Any], arrays: dict[str, Array]) -> None:
    text = json.dumps(header | {"format": FORMAT}, default=lambda value: value.tolist())
    entries: dict[str, Any] = arrays | {_HEADER: np.frombuffer(text.encode(), np.uint8)}
    with replacing_privately(path) as file:
        np.savez(file, **entries)


@contextmanager
def read_archive(
    path: Path, saved_by: str = "OnlineCQR"
) -> Iterator[tuple[dict[str, Any], dict[str, Array]]]:
    """Whatever the caller finds missing in it is reported as damage too."""
    with path.open("rb") as file:
        try:
            arrays = dict(np.load(file, allow_pickle=False))
            header = json.loads(arrays.pop(_HEADER).tobytes())
            if header["format"] > FORMAT:
                raise StateError(f"{path} was saved by a later version: upgrade survstream")
            yield header, arrays
        except (KeyError, ValueError, TypeError, EOFError, OSError, zipfile.BadZipFile) as error:
            cause = f": {error}" if isinstance(error, InputError) else ""
            raise StateError(f"{path} is not a whole file from {saved_by}.save{cause}") from None

"""Writing a file that may hold records."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO


@contextmanager
def replacing_privately(path: Path) -> Iterator[IO[bytes]]:
    """Only its owner can read the new file, and an earlier one stays whole until that is."""
    try:
        with tempfile.TemporaryDirectory(dir=path.parent) as folder:
            with open(draft := Path(folder) / "draft", "wb") as file:
                draft.chmod(0o600)
                yield file
                file.flush()
                os.fsync(file.fileno())
            draft.replace(path)
    except OSError as error:  # it would name the draft, of which the user knows nothing
        raise OSError(error.errno, error.strerror or str(error), str(path)) from None

"""The figures of `--plot`."""

from collections.abc import Sequence
from pathlib import Path

from survstream.errors import needs_extra
from survstream.wire.message import Message

with needs_extra("plot", "--plot"):
    import matplotlib

from survstream.stats.answers.figure import STYLE, draw

__all__ = ["draw", "save_curves"]


def save_curves(messages: Sequence[Message], path: Path) -> None:
    with matplotlib.rc_context(STYLE):
        draw(messages).savefig(path, dpi=300)

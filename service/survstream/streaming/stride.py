"""How many batches of a backlog share one commit, and so its round trips."""

_MOST_BATCHES = 16
_LONGEST_SECONDS = 0.1  # of a commit, which also bounds how long Redis is kept


class Stride:
    """It doubles while commits are quick and nobody else writes, and else starts again at one."""

    def __init__(self, may_share: bool) -> None:
        self.batches, self._most = 1, _MOST_BATCHES if may_share else 1

    def after(self, batches: int, seconds: float, was_alone: bool) -> None:
        affordable = int(batches * _LONGEST_SECONDS / max(seconds, 1e-6))
        self.batches = max(min(2 * batches, affordable, self._most), 1) if was_alone else 1

    def shorten(self) -> None:
        self.batches = 1

"""Load every kernel ahead of the first batch."""

import numpy as np

from survstream.stats.online import OnlineCQR
from survstream.stats.simulation import DESIGNS


def precompile(method: str) -> None:
    random = np.random.default_rng(0)
    model = OnlineCQR(np.arange(1, 6) / 20, method, warmup=300, resamples=10)
    for _ in range(2):
        fit = model.update(*DESIGNS["normal"].sample(300, random)).estimate()
    if method == "joint":
        fit.summary()

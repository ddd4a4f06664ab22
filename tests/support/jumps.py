"""Two equal groups whose survival pauses or levels off, with their true coefficients."""

import numpy as np
from scipy.special import ndtri

from survstream import OnlineCQR

TAUS = np.arange(1, 51) / 100


def cure(group, random):
    """Only 35% and 75% ever die."""
    dying = np.array([0.35, 0.75])
    times = random.lognormal(3 - 0.5 * group)
    with np.errstate(invalid="ignore"):
        share = np.minimum(TAUS[:, None] / dying + 1e-12, 1)
        first, second = (np.array([3, 2.5]) + ndtri(share)).T
    dies = random.random(len(group)) < dying[group]
    return np.where(dies, times, np.inf), np.column_stack([first, second - first])


def lull(group, random):
    """6% die in the first month, and the others from much later on."""
    n = len(group)
    times = np.where(random.random(n) < 0.06, random.random(n), 1 + 60 * random.weibull(1.5, n))
    later = 1 + 60 * (-np.log(np.minimum((1 - TAUS) / 0.94, 1))) ** (1 / 1.5)
    first = np.log(np.where(TAUS < 0.065, TAUS / 0.06, later))
    return times * np.exp(0.3 * group), np.column_stack([first, np.full(len(TAUS), 0.3)])


def smooth(group, random):
    truth = np.column_stack([3 + ndtri(TAUS), np.full(len(TAUS), -0.5)])
    return random.lognormal(3 - 0.5 * group), truth


def misses(design, n, batch, random):
    """For each coefficient: is it published, do its limits miss, and would 1.96 SE have."""
    group, model = random.integers(2, size=n), OnlineCQR(TAUS, checks=False)
    (times, truth), end = design(group, random), random.uniform(12, 180, n)
    for part in np.array_split(np.arange(n), n // batch):
        model.update(group[part], np.minimum(times, end)[part], (times <= end)[part])
    fit = model.estimate()
    shown, covers = ~np.isnan(fit.beta), (fit.lower <= truth) & (truth <= fit.upper)
    return np.array([shown, shown & ~covers, shown & ~(abs(fit.beta - truth) <= 1.96 * fit.se)])

"""Plain estimators to hold the model's answers to."""

import numpy as np


def kaplan_meier(time, event, at):
    order = np.lexsort([~event.astype(bool), time])
    curve = np.cumprod(1 - event[order] / np.arange(len(time), 0, -1))
    return np.append(1, curve)[time[order].searchsorted(at, "right")]

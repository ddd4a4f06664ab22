"""How many records a weighted sum is worth. The rules for blanks and the widths count in those."""

import numpy as np

from survstream.stats.compiled import Array
from survstream.stats.coordinates import Basis


def effective_size(weight: float, square_weight: float, n_records: float) -> float:
    """Kish's (sum w)^2 / sum w^2, which is the number of records if their weights are equal."""
    return float(min(max(weight * weight / max(square_weight, 1e-300), 1.0), n_records))


def effective(plain: Array, squared: Array, gram: Array, basis: Basis) -> Array:
    """The same in each direction, for stacks of the sums of w z z' and w^2 z z'.

    With equal weights it is the sum of z z'. One average record is added and taken out again, so
    that the remainder of a retraction is never divided by nothing.
    """
    first, second = (_positive_part(basis.whiten(stack)) for stack in (plain, squared))
    records = max(first[:, 0, 0].max() ** 2 / max(second[:, 0, 0].max(), 1e-300), 1.0)
    one, one_squared = first.mean(axis=0) / records, second.mean(axis=0) / records
    ridge = 1e-12 * (np.trace(one_squared) or 1.0) * np.eye(basis.rank)

    def kish(total: Array, squares: Array) -> Array:
        count: Array = total @ np.linalg.solve(squares + ridge, total)
        return count

    centre = gram @ basis.matrix / gram[0, 0]  # undoes the whitening
    count = kish(first + one, second + one_squared) - kish(one, one_squared)
    centred: Array = centre @ _positive_part(count) @ centre.T
    return centred


def _positive_part(stack: Array) -> Array:
    values, vectors = np.linalg.eigh(stack)
    positive: Array = (vectors * np.maximum(values, 0)[:, None, :]) @ vectors.mT
    return positive

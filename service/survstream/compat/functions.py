"""Released functions of `stats` that nothing here calls any more."""

from survstream.stats.answers.prediction import Prediction, limits_of, log_quantiles
from survstream.stats.compiled import Array
from survstream.stats.coordinates import Basis, Frame, count_support
from survstream.stats.identification import MIN_EVENTS_ABOVE, identify
from survstream.stats.joint.history import Sums, linear_score
from survstream.stats.tallies import Tally


def classify(
    taus: Array,
    frame: Frame,
    basis: Basis,
    above: Array,
    support: Array,
    needed: float = MIN_EVENTS_ABOVE,
) -> Array:
    """A Reason for each level and term. `above` is what `events_above` returns."""
    return identify(taus, frame, basis, above, support, needed).reasons


def predict_quantiles(
    taus: Array, beta: Array, level_covariance: Array, aliases: dict[int, Array], z: Array
) -> Prediction:
    time, lower, upper = limits_of(*log_quantiles(beta, level_covariance, aliases, z))
    return Prediction(taus, time, lower, upper)


def linearised(design: Array, beta: Array, steps: Array, tallied: Tally) -> Sums:
    target = linear_score(tallied.densities, beta, steps) - tallied.blurred_scores
    return Sums(
        design @ design.T, count_support(design), tallied.densities, tallied.crossings, target
    )

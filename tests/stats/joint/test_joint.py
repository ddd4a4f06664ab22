from zlib import crc32

import numpy as np
import pytest

from survstream import InputError, OnlineCQR
from survstream.stats.estimator import Setup
from survstream.stats.online import new_estimator
from survstream.stats.rows import Change, read_rows
from survstream.stats.simulation import DESIGNS, Sample
from tests.support.reference import kaplan_meier
from tests.support.scenarios import (
    FRONTIERS,
    NORMAL,
    STREAMS,
    TAUS,
    Stream,
    distance,
    follow_rounds,
    joined,
    single_fit,
    streamed,
    yearly_rounds,
)

EMPTY = new_estimator("joint", Setup(TAUS, ("intercept", "x1", "x2"), 0, 2000, 0))


def change_of(batch):
    return Change.adding(read_rows(*batch)[0])


@pytest.mark.parametrize("design", DESIGNS.values(), ids=DESIGNS)
def test_unbiased_with_honest_intervals(design):
    random = np.random.default_rng(0)
    streams = (Stream(design.sample(8000, random).batches(1000), warmup=2000) for _ in range(60))
    fits = [streamed(stream) for stream in streams]
    z = np.array([(fit.beta - design.truth(TAUS)) / fit.se for fit in fits])[:, 9:]
    assert np.abs(z.mean(axis=(0, 1))).max() < 0.3
    assert 0.88 < z.std() < 1.12
    assert 0.92 < np.mean(np.abs(z) < 1.96) < 0.98


def test_a_million_records_leave_no_bias():
    fit = streamed(Stream(NORMAL.sample(1_000_000, np.random.default_rng(0)).batches(2000)))
    assert np.abs((fit.beta - NORMAL.truth(TAUS)) / fit.se).max() < 3.5
    assert fit.se[-1, 0] < 0.004


@pytest.mark.parametrize("name", STREAMS)
def test_an_awkward_stream_ends_near_the_single_fit(name):
    stream = STREAMS[name](np.random.default_rng(0))
    fit, reference = streamed(stream), single_fit(joined(stream.batches), stream.taus)
    assert np.isfinite(fit.beta[4:25]).all()
    assert distance(fit, reference) < 0.35


@pytest.mark.parametrize(("name", "reached"), list(zip(FRONTIERS, (0.3, 0.12, 0.65), strict=True)))
def test_only_identified_levels_are_published(name, reached):
    sample, taus = FRONTIERS[name]
    fit = streamed(Stream(sample(50_000, np.random.default_rng(0)).batches(1000), taus))
    assert np.isfinite(fit.beta[taus <= reached]).all()
    assert np.isnan(fit.beta[-1, [0, 2]]).all()  # x1 may still be known, from the cases with x2 = 1
    assert {blank.reason for blank in fit.blanks} == {"beyond_follow_up"}
    assert np.nanmax(np.abs(fit.beta - NORMAL.truth(taus)) / fit.se) < 5


@pytest.mark.parametrize("reason", ["constant", "collinear", "no_events"])
def test_a_useless_column_blanks_only_itself(reason):
    X, time, event = NORMAL.sample(20_000, np.random.default_rng(1))
    group = np.arange(20_000) % 20 == 0
    column = {"constant": 7 + 0 * time, "collinear": 3 * X[:, 0] - X[:, 1], "no_events": group}
    event = event & ~group if reason == "no_events" else event
    fit = streamed(Stream(Sample(np.column_stack([X, column[reason]]), time, event).batches(1000)))
    assert [(b.term, b.reason, b.tau_from, b.tau_to) for b in fit.blanks] == [
        ("x3", reason, 0.01, 0.5)
    ]
    assert np.abs((fit.beta[:, :3] - NORMAL.truth(TAUS)) / fit.se[:, :3]).max() < 4


def test_one_absurdly_small_time_does_no_harm():
    sample = NORMAL.sample(20_000, np.random.default_rng(7))
    clean = streamed(Stream(sample.batches(1000)))
    sample.time[0] = 1e-300
    fit = streamed(Stream(sample.batches(1000)))
    assert distance(fit, clean) < 0.1
    np.testing.assert_allclose(fit.se[4:], clean.se[4:], rtol=0.03)


def test_the_warm_up_is_exact_in_any_order():
    sample = NORMAL.sample(3000, np.random.default_rng(2))
    fit = streamed(Stream(sample.take(np.argsort(sample.event)).batches(700)))
    assert fit.warming_up
    np.testing.assert_array_equal(fit.beta, single_fit(sample).beta)


def test_increments_from_a_stale_state_merge():
    sample, state = NORMAL.sample(40_000, np.random.default_rng(3)), EMPTY
    for round_ in sample.batches(4000):
        for increment in [state.prepare(change_of(batch)) for batch in round_.batches(1000)]:
            state = state.merge(increment)
    assert state.n_records == 40_000
    assert distance(state.estimate(), single_fit(sample)) < 0.35


def test_an_increment_for_another_history_is_computed_again():
    one, other, late = map(change_of, NORMAL.sample(6000, np.random.default_rng(4)).batches(2000))
    increment, rebuilt = EMPTY.merge(one).prepare(late), EMPTY.merge(other)
    for state in (EMPTY, rebuilt):
        np.testing.assert_array_equal(
            state.merge(increment).estimate().beta, state.merge(late).estimate().beta
        )


@pytest.mark.parametrize("cases_a_year", [200, 2000])
def test_yearly_amendments_end_at_the_final_data(cases_a_year):
    rounds, final = yearly_rounds(cases_a_year, np.random.default_rng(5))
    fit, reference = follow_rounds(rounds, OnlineCQR(TAUS)), single_fit(final)
    assert (fit.n_records, fit.n_events) == (reference.n_records, reference.n_events)
    assert distance(fit, reference) < 0.35
    assert np.sqrt(np.mean((fit.se / reference.se - 1)[4:] ** 2)) < 0.025


def test_levels_that_only_later_follow_up_identifies_are_not_left_behind():
    rounds, final = yearly_rounds(5000, np.random.default_rng([crc32(b"rounds"), 17]))
    fit, reference = follow_rounds(rounds, OnlineCQR(TAUS)), single_fit(final)
    assert np.abs((fit.beta - reference.beta) / reference.se)[40:].max() < 0.6


@pytest.mark.parametrize("size", [1000, 30_000])
@pytest.mark.parametrize("seed", range(3))
def test_nothing_is_published_past_a_cure_plateau(seed, size):
    random = np.random.default_rng(seed)
    group, end = random.random(30_000) < 0.3, random.uniform(1, 120, 30_000)
    dies = random.random(30_000) < np.where(group, 0.3, 0.6)
    time = np.where(dies, random.exponential(15, 30_000), np.inf)
    sample = Sample(group[:, None] * 1.0, np.minimum(time, end), time <= end)
    plateau = 1 - kaplan_meier(sample.time[group], sample.event[group], np.inf)

    fit = streamed(Stream(sample.batches(size)))

    for curve in (fit.beta[:, 1], fit.predict([1]).time):
        assert plateau - 0.03 < TAUS[np.isfinite(curve)].max() < plateau
    assert np.isfinite(fit.beta[:, 0]).all()


def test_a_level_that_leans_on_the_guide_is_not_published():
    name = "follow-up cut at a fixed time"
    sample = FRONTIERS[name][0](100_000, np.random.default_rng([crc32(name.encode()), 19]))
    fit = streamed(Stream(sample.batches(1000)))
    assert np.isnan(fit.beta[41:, 2]).all()  # the data end at tau = 0.412


def test_retraction_takes_records_back():
    kept, wrong = NORMAL.sample(20_000, np.random.default_rng(6)).batches(18_000)
    model = OnlineCQR(TAUS).update(*kept).update(*wrong).retract(*wrong)
    assert model.estimate().n_records == 18_000
    assert distance(model.estimate(), single_fit(kept)) < 0.2
    with pytest.raises(InputError, match="cannot retract"):
        model.retract(*joined([kept, wrong]))
    with pytest.raises(InputError, match="never given"):
        OnlineCQR(TAUS).update(*wrong).retract(*kept.take(slice(1)))
    assert np.isnan(model.retract(*kept).estimate().beta).all()

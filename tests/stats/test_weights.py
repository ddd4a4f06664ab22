"""Sampling weights and delayed entry."""

import numpy as np
import pytest
from scipy.special import ndtr, ndtri

from survstream import InputError, OnlineCQR, peng_huang
from survstream.stats.rows import Change, read_rows
from tests.support.scenarios import COHORTS, NORMAL, TAUS, distance

TABLE = np.loadtxt(COHORTS / "weighted.csv", delimiter=",", skiprows=1)
SAMPLE = TABLE[:, 2:4], TABLE[:, 0], TABLE[:, 1]
BOTH = {"weights": TABLE[:, 4], "entry": TABLE[:, 5]}
USES = {"weights": ["weights"], "entry": ["entry"], "both": ["weights", "entry"]}


def joint(X, time, event, taus=TAUS, landmark=0, literal_grid=False, **columns):
    model = OnlineCQR(taus, landmark=landmark, literal_grid=literal_grid)
    return model.update(X, time, event, **columns).estimate()


def offline(X, time, event, taus=TAUS, **columns):
    return peng_huang(X, time, event, taus, 20, **columns)


either = pytest.mark.parametrize("fit", [joint, offline])


def late_sample(n, seed, starters=0.3):
    """A case-cohort sample with delayed entry."""
    random = np.random.default_rng(seed)
    X, time, event = NORMAL.sample(4 * n, random)
    entry, weights = random.random(4 * n) * (random.random(4 * n) >= starters), 3.0 - 2 * event
    seen = np.flatnonzero((entry < time) & (random.random(4 * n) < 1 / weights))[:n]
    columns = {"X": X, "time": time, "event": event, "weights": weights, "entry": entry}
    return {name: column[seen] for name, column in columns.items()}


def part(columns, rows):
    return {name: column[rows] for name, column in columns.items()}


def test_weights_agree_with_r():
    crq = np.loadtxt(COHORTS / "weighted_crq.csv", delimiter=",", skiprows=1)
    fit = peng_huang(*SAMPLE, TAUS, 50, weights=BOTH["weights"])
    gaps = np.abs(fit.beta - crq[:, 1:])
    assert np.mean(gaps <= 1e-5) >= 0.5
    assert np.all(gaps <= 0.4 * fit.se)


@either
@pytest.mark.parametrize("use", USES)
def test_groups_agree_with_rs_kaplan_meier(fit, use):
    curves = np.genfromtxt(COHORTS / "weighted_km.csv", delimiter=",", names=True)
    taus = np.arange(1, 121) / 200
    found = fit(TABLE[:, 3], *SAMPLE[1:], taus, **{name: BOTH[name] for name in USES[use]})
    for row in curves:
        level = np.interp(row["time"], found.predict([row["x2"]]).time, taus)
        assert 1 - level == pytest.approx(row[use], abs=0.006)


@either
@pytest.mark.parametrize("delayed", [False, True])
def test_whole_weights_give_the_coefficients_of_repeated_rows(fit, delayed):
    counts = np.random.default_rng(0).integers(4, size=len(TABLE))
    columns = dict(zip(["X", "time", "event"], SAMPLE, strict=True))
    columns |= {"entry": BOTH["entry"]} if delayed else {}
    weighted = fit(**columns, weights=counts)
    repeated = fit(**part(columns, np.arange(len(TABLE)).repeat(counts)))
    np.testing.assert_allclose(weighted.beta, repeated.beta, atol=1e-5)
    assert weighted.n_records == np.count_nonzero(counts)
    assert weighted.totals[:, 2].tolist() == [
        TABLE[counts > 0, 3].sum(),
        (TABLE[:, 3] * TABLE[:, 1])[counts > 0].sum(),
    ]


@either
def test_equal_weights_and_entry_at_zero_change_nothing(fit):
    taus, n = np.arange(1, 96) / 100, len(TABLE)
    plain, weighted = fit(*SAMPLE, taus), fit(*SAMPLE, taus, weights=np.full(n, 7e5))
    delayed = fit(*SAMPLE, taus, entry=np.zeros(n), literal_grid=True)
    assert np.isnan(plain.beta[-1]).all()
    np.testing.assert_allclose([weighted.beta, weighted.se], [plain.beta, plain.se], atol=1e-6)
    np.testing.assert_allclose(delayed.beta, plain.beta, atol=1e-6)
    np.testing.assert_allclose(delayed.se[4:], plain.se[4:], rtol=0.05)


def test_the_sandwich_is_that_of_the_records_own_scores():
    columns, taus = late_sample(20_000, 0), TAUS[:40]
    fit = joint(**columns, taus=taus, literal_grid=True)
    z = np.column_stack([np.ones(20_000), columns["X"]])
    plane, steps = np.exp(fit.beta @ z.T), 0.02 / (2.01 - 2 * taus)
    dead = columns["time"] <= plane
    at_risk = np.vstack([columns["entry"] == 0, (columns["entry"] < plane) & ~dead])
    hazard = np.cumsum(steps[:, None] * (1.0 * at_risk[:-1] + at_risk[1:]) / 2, axis=0)
    scores = ((columns["event"] * dead - hazard) * columns["weights"])[:, None] * z.T
    assert np.abs(scores.sum(axis=2)).max() < 5  # the records on a plane; the noise is about 60

    sandwich, J = fit.combiner, np.zeros((40, 3, 40, 3))
    for k in range(40):
        J[k, :, k] = np.linalg.inv(sandwich.inverse_root[k].T @ sandwich.inverse_root[k])
        J[k + 1 :, :, k] = steps[k : k + 2].mean() * sandwich.density[k]
    whitened = sandwich.to_user.T @ scores / columns["weights"].mean()
    errors = np.linalg.solve(J.reshape(120, 120), whitened.reshape(120, -1))
    errors = (sandwich.to_user @ errors.reshape(40, 3, -1)).reshape(120, -1)
    se = fit.se.ravel()
    gaps = (fit.covariance_of(np.eye(3)).reshape(120, 120) - errors @ errors.T) / se / se[:, None]
    # At the lowest levels, the few records on a plane are a fair share of all the events.
    assert np.abs(gaps[12:, 12:]).max() < 0.02


def test_a_risk_set_that_grows_fast_in_the_first_step_leaves_no_bias():
    # The quantiles themselves as data: a tenth enter at 0, and the rest before hardly any has died.
    time = np.exp(ndtri((np.arange(100_000) + 0.5) / 100_000))
    entry = np.where(np.arange(100_000) % 10, 0.02, 0.0)
    seen = entry < time
    data = np.empty((seen.sum(), 0)), time[seen], np.ones(seen.sum())
    for literal, error in [(False, 0.0), (True, 0.0045)]:
        fit = joint(*data, TAUS[:10], literal_grid=literal, entry=entry[seen])
        assert 0.1 - ndtr(fit.beta[-1, 0]) == pytest.approx(error, abs=0.0007)
    solved = joint(*data, TAUS[:10], entry=entry[seen]).on_grid
    assert solved.taus[np.isfinite(solved.beta[:, 0])].tolist() == TAUS[:10].tolist()


def test_a_stream_with_amendments_ends_at_the_single_fit_whatever_the_scale():
    columns, fits = late_sample(20_000, 1), []
    cut = np.maximum(0.8 * columns["time"], (columns["entry"] + columns["time"]) / 2)
    earlier = columns | {"time": cut, "event": np.zeros(20_000)}
    for scale in (1.0, 1e-9):
        model = OnlineCQR(TAUS)
        now, then = (one | {"weights": scale * one["weights"]} for one in (columns, earlier))
        for start in range(0, 19_000, 1000):
            model.update(**part(now, slice(start, start + 1000)))
        last = slice(19_000, None)
        model.update(**part(now, slice(500))).retract(**part(now, slice(500)))
        fresh, old = part(now, last), part(then, last)
        model.retract(**part(now, slice(0))).update(**part(old, slice(300)))
        model.retract(**part(old, slice(300))).update(**fresh)
        fits.append(model.estimate())
    single = joint(**columns)
    assert (fits[0].n_records, fits[0].n_events) == (20_000, columns["event"].sum())
    assert distance(fits[0], single) < 0.3
    assert np.median(fits[0].se / single.se) == pytest.approx(1, abs=0.05)
    assert np.abs((single.beta - NORMAL.truth(TAUS)) / single.se)[4:].max() < 3.5
    np.testing.assert_allclose(fits[0].beta, fits[1].beta, atol=1e-6)
    np.testing.assert_allclose(fits[0].se, fits[1].se, atol=1e-6)
    assert not fits[0].drift.alarms


def test_increments_merge_into_a_stored_or_a_refitted_state():
    columns = late_sample(12_000, 2)
    rows, _ = read_rows(**columns)
    state = OnlineCQR(TAUS).update(**part(columns, slice(8000)))._state
    one, other = (
        state.prepare(Change.adding(rows.take(slice(i, i + 2000)))) for i in (8000, 10_000)
    )
    merged = state.restore(state.arrays()).merge(one).merge(other).estimate()
    np.testing.assert_array_equal(merged.se, state.merge(one).merge(other).estimate().se)
    refitted = state.refit(rows.take(slice(10_000))).merge(other).estimate()
    assert max(distance(fit, joint(**columns)) for fit in (merged, refitted)) < 0.3


def test_drift_is_noticed_with_weights_and_entry():
    columns, model = late_sample(14_000, 3), OnlineCQR(TAUS)
    model.update(**part(columns, slice(10_000)))
    columns["X"][:, 1] = 1 - columns["X"][:, 1]
    for start in range(10_000, 14_000, 1000):
        model.update(**part(columns, slice(start, start + 1000)))
    assert model.estimate().drift.alarm


@either
def test_a_few_heavy_records_count_as_few(fit):
    weights = np.where(np.arange(len(TABLE)) < 15, 1e4, 1.0)
    assert np.isnan(fit(*SAMPLE, weights=weights).beta).all()


@either
def test_too_few_early_entries_are_blank_until_a_landmark_is_set(fit):
    random = np.random.default_rng(4)
    group = random.random(12_000) < 0.5
    time, entry = random.exponential(1 + group), 0.1 + random.random(12_000)
    seen = time > entry
    data = {
        "X": group[seen],
        "time": time[seen],
        "event": np.ones(seen.sum()),
        "entry": entry[seen],
    }
    blank = fit(**data)
    assert np.isnan(blank.beta).all()
    assert {one.reason for one in blank.blanks} == {"too_few_entered"}
    assert "landmark" in blank.blanks[0].explanation
    given = fit(**data, landmark=0.5)
    truth = np.column_stack([np.log(-np.log1p(-TAUS)), np.full(50, np.log(2))])
    assert np.abs((given.beta - truth) / given.se)[4:].max() < 3.5


@either
def test_a_group_that_enters_late_blanks_its_own_term(fit):
    late = (TABLE[:, 3] == 0) | (BOTH["entry"] > 0.1)
    found = fit(TABLE[late, 3], *TABLE[late, :2].T, entry=BOTH["entry"][late])
    assert [(one.term, one.reason) for one in found.blanks] == [("x1", "too_few_entered")]


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"weights": [1, -1]}, "weights must be 0, or from .* row 1 has -1"),
        ({"weights": [1, np.nan]}, "row 1 has nan"),
        ({"weights": [1]}, "weights has the shape"),
        ({"entry": [0, 2]}, "entry must be 0 or more and less than time, but row 1"),
        ({"entry": [-1, 0]}, "row 0 has -1"),
        ({"entry": np.array([0, 1], "timedelta64[D]")}, "plain numbers, but entry in days"),
    ],
)
def test_bad_weights_and_entries_are_named(columns, message):
    with pytest.raises(InputError, match=message):
        read_rows([0, 1], [1, 2], [1, 0], **columns)


@pytest.mark.parametrize("name", BOTH)
def test_mm_and_a_model_begun_otherwise_refuse_by_name(name):
    with pytest.raises(InputError, match=f"'mm' does not take .*{name}"):
        OnlineCQR(TAUS, "mm").update(*SAMPLE, **{name: BOTH[name]})
    with pytest.raises(InputError, match=f"without {name}="):
        OnlineCQR(TAUS).update(*SAMPLE).update(*SAMPLE, **{name: BOTH[name]})

import pickle

import numpy as np
import pandas as pd
import pytest

from survstream import LifeTable, OnlineCQR, SurvivalTable, spread_ties
from survstream.errors import DataWarning, InputError
from tests.support.cases import ROOT
from tests.support.net_survival import RATES, Cohort, life_table, part
from tests.support.scenarios import TAUS

TABLE = life_table()


def model(**options):
    return OnlineCQR(TAUS, **{"life_table": TABLE, "unit": "years"} | options)


def fit_of(cases, batch=10**9, **options):
    fitted = model(**options)
    for start in range(0, len(cases["time"]), batch):
        fitted.update(**part(cases, slice(start, start + batch)))
    return fitted.estimate()


def without_people(cases):
    return {name: v for name, v in cases.items() if name not in ("age", "sex", "date")}


def distance(fit, beta):
    """In standard errors, from the level 0.05 on."""
    return np.sqrt(np.nanmean(((fit.beta - beta) / fit.se)[4:] ** 2))


def drawn(n, seed=0, cohort=Cohort()):  # noqa: B008
    return cohort.sample(n, np.random.default_rng(seed))


@pytest.mark.parametrize("design", ["sample", "period", "case_cohort"])
@pytest.mark.parametrize("with_age", [True, False])
def test_it_finds_the_truth_that_an_ordinary_fit_misses(design, with_age):
    cohort = Cohort(with_age)
    cases = getattr(cohort, design)(20_000, np.random.default_rng(1))
    fit, truth = fit_of(cases), cohort.truth(TAUS)
    assert not np.isnan(fit.beta[:30]).any()
    assert distance(fit, truth) < 2
    assert distance(OnlineCQR(TAUS).update(**without_people(cases)).estimate(), truth) > 3


def test_the_limits_cover():
    truth, fits = Cohort().truth(TAUS), [fit_of(drawn(2_000, s), checks=False) for s in range(40)]
    covered = np.array([(fit.lower <= truth) & (truth <= fit.upper) for fit in fits])
    assert 0.93 <= covered[~np.isnan([fit.beta for fit in fits])].mean() <= 0.975


@pytest.mark.parametrize("design", ["sample", "period", "case_cohort"])
def test_a_life_table_of_zeros_gives_the_ordinary_fit(design):
    cases = getattr(Cohort(), design)(3_000, np.random.default_rng(2))
    net = fit_of(cases, life_table=life_table(0 * RATES), horizon=20)
    plain = OnlineCQR(TAUS).update(**without_people(cases)).estimate()
    np.testing.assert_allclose(net.beta[:35], plain.beta[:35], atol=1e-6)
    np.testing.assert_allclose(net.se[:35], plain.se[:35], rtol=1e-4)


@pytest.mark.parametrize("landmark", [0, 2])
def test_a_saturated_model_follows_pohar_permes_curve(landmark):
    cases, at = drawn(20_000, 3, Cohort(with_age=False)), [0.5, 1, 2]
    late = cases["X"][:, 0]
    fit = fit_of(cases | {"X": late}, landmark=landmark)
    for level in (0, 1):
        own = part(cases, (late == level) & (cases["time"] > landmark))
        people = {"age": own["age"] + landmark, "sex": own["sex"], "date": own["date"] + landmark}
        table = SurvivalTable(at, "years", TABLE)
        table.update(own["time"] - landmark, own["event"], **people)
        net = [row["estimate"] for row in table.estimate().rows if row["measure"] == "net"]
        np.testing.assert_allclose(fit.survival([level], at).probability[:2], net[:2], atol=0.005)


def test_a_stream_stays_near_the_single_fit_and_kept_records_reach_it():
    cases = drawn(20_000, 4)
    exact, streamed = fit_of(cases), fit_of(cases, 1_000)
    assert not streamed.exact
    assert distance(exact, streamed.beta) < 0.35
    np.testing.assert_array_equal(fit_of(cases, 4_000, keep_records=True).beta, exact.beta)


def test_amendments_bring_a_stream_to_the_fit_of_the_later_follow_up():
    cases, fitted = drawn(12_000, 5), model()
    first = part(cases, slice(3_000))
    early = first | {"time": first["time"].clip(0, 2)}
    early["event"] = first["event"] & (first["time"] <= 2)
    fitted.update(**part(cases, slice(3_000, None))).update(**early)
    people = {name: first[name] for name in ("age", "sex", "date")}
    fitted.amend(*(tuple(without_people(one).values()) for one in (early, first)), **people)
    assert distance(fitted.estimate(), fit_of(cases).beta) < 0.35
    fitted.retract(**first)
    assert distance(fitted.estimate(), fit_of(part(cases, slice(3_000, None))).beta) < 0.35


@pytest.mark.parametrize(("n", "batch"), [(2_000, 2_000), (20_000, 20_000), (20_000, 19_700)])
@pytest.mark.parametrize("fatal", [0.25, 0.0])
def test_nothing_is_published_past_a_plateau(fatal, n, batch):
    cohort = Cohort(fatal=(fatal, 0.8))
    fit = fit_of(drawn(n, 6, cohort), batch)
    assert np.isnan(fit.beta[fatal <= TAUS, :2]).all()
    assert np.isnan(fit.predict([0, 0, 0], extrapolate=True).time[fatal <= TAUS]).all()
    assert "too_few_excess_deaths" in {blank.reason for blank in fit.blanks}
    assert fit.survival([0, 0, 0], [9]).blanks
    # The other stage is still answered.
    assert fit.predict([1, 0, 0]).time[9] == pytest.approx(cohort.late_quantiles(0.1), rel=0.3)


@pytest.mark.parametrize("fatal", [0.25, 0.0])
def test_a_stream_stops_every_term_at_a_plateau_and_asks_for_a_refit(fatal):
    cases = drawn(12_000, 6, Cohort(fatal=(fatal, 0.8)))
    fit, past = fit_of(cases, 1_000), fatal <= TAUS
    assert np.isnan(fit.beta[past]).all()
    assert np.isnan(fit.predict([1, 0, 0], extrapolate=True).time[past]).all()
    assert np.isnan(fit.beta[:5]).any() == (not fatal)
    assert "needs_refit" in {blank.reason for blank in fit.blanks}
    assert fit.exactness.refit_due
    assert not (fit.drift and fit.drift.alarms)
    assert not np.isnan(fit_of(cases, 4_000, keep_records=True).predict([1, 0, 0]).time[:30]).any()


def test_drift_is_found_before_a_plateau():
    cohort = Cohort(fatal=(0.25, 0.8))
    fitted, later = model().update(**drawn(20_000, 11, cohort)), drawn(3_000, 12, cohort)
    later["X"][:, 0] = 1 - later["X"][:, 0]
    assert fitted.update(**later).estimate().drift.alarm


def test_follow_up_ends_at_the_horizon():
    cases = drawn(4_000, 7)
    fit = fit_of(cases, horizon=3, landmark=1)
    assert (fit.net, fit.horizon, fit.follow_up_end) == (True, 3, 2)
    late = fit.survival([1, 0, 0], [1, 2.5])
    assert late.net
    assert np.isnan(late.probability).tolist() == [False, True]
    assert "later horizon" in late.blanks[-1]
    other_fates = cases | {"event": cases["event"] & (cases["time"] <= 3)}
    np.testing.assert_allclose(fit_of(other_fates, horizon=3, landmark=1).beta, fit.beta, atol=1e-6)


def test_the_unit_changes_only_the_intercept():
    cases = drawn(3_000, 8)
    years, months = fit_of(cases), fit_of(cases | {"time": 12 * cases["time"]}, unit="months")
    assert distance(months, years.beta + np.array([np.log(12), 0, 0, 0])) < 0.01
    assert months.horizon == 120


def test_the_checks_find_a_missing_interaction_and_not_the_populations_own():
    cases = drawn(20_000, 9)
    assert all(check.grade != "major" for check in fit_of(cases).checks.values())
    late, male, _ = cases["X"].T
    late[male == 0] = np.arange((male == 0).sum()) % 2  # the stage now tells only in men
    worst = min(fit_of(cases).checks.values(), key=lambda check: check.p_value)
    assert (worst.covariates, worst.grade) == (("x1", "x2"), "major")


def test_every_output_says_that_it_is_net():
    fit = fit_of(drawn(2_000))
    assert "Net survival" in fit.summary()
    assert "net=True" in repr(fit)
    assert fit.predict([0, 0, 0]).net
    assert fit.to_frame()["net"].all()
    assert "net survival" in fit.plot().get_suptitle()


@pytest.mark.parametrize("n", [1_000, 6_000])
def test_a_saved_or_pickled_model_goes_on(tmp_path, n):
    first, more = model(horizon=8).update(**drawn(n)), drawn(500, 1)
    first.save(tmp_path / "model.npz")
    copies = OnlineCQR.load(tmp_path / "model.npz"), pickle.loads(pickle.dumps(first))
    expected = first.update(**more).estimate()
    for copy in copies:
        fit = copy.update(**more).estimate()
        np.testing.assert_allclose(fit.beta, expected.beta)
        assert fit.horizon == 8


def test_a_further_column_of_the_life_table_is_used():
    columns = TABLE.columns()
    both = {name: np.tile(column, 2) for name, column in columns.items()}
    both |= {"region": np.repeat(["a", "b"], len(columns["rate"]))}
    both["rate"] = np.append(0 * columns["rate"], columns["rate"])
    cases, regional = drawn(2_000), model(life_table=LifeTable(both, check=False))
    regional.update(**cases, by={"region": ["b"] * 2_000})
    np.testing.assert_allclose(regional.estimate().beta, fit_of(cases).beta)


def test_follow_up_outside_the_life_table_is_warned_of():
    with pytest.warns(DataWarning, match="100.0% of follow-up lies before 2000"):
        fit_of(drawn(500) | {"date": np.full(500, 1970)})


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"method": "mm"}, "'mm' does not cover net survival"),
        ({"unit": None}, "needs the unit of time"),
        ({"life_table": None}, "needs a life_table"),
        ({"life_table": "table.csv"}, "must be a LifeTable"),
        ({"horizon": 120}, "within 50 years"),
        ({"horizon": "10"}, "horizon must be a number"),
        ({"landmark": 10}, "past the landmark"),
    ],
)
def test_bad_options_are_refused_by_name(options, words):
    with pytest.raises(InputError, match=words):
        model(**options)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"sex": None}, "needs each case's sex"),
        ({"age": np.full(50, 24_000)}, "cannot be in years"),
        ({"age": np.full(49, 60), "sex": "f", "date": 2001}, "one value for each row"),
        ({"time": np.full(50, 400, "m8[D]")}, "given in days, but the model's unit is years"),
    ],
)
def test_bad_columns_are_refused_by_name(change, words):
    with pytest.raises(InputError, match=words):
        model().update(**drawn(50) | change)


def test_an_ordinary_model_does_not_ignore_an_age():
    with pytest.raises(InputError, match="age is for net survival"):
        OnlineCQR(TAUS).update(**drawn(50))


@pytest.mark.parametrize("design", ["sample", "period", "case_cohort"])
@pytest.mark.parametrize("is_net", [True, False])
def test_a_fit_block_by_block_is_that_of_all_the_rows_at_once(design, is_net, monkeypatch):
    cases = getattr(Cohort(), design)(4_000, np.random.default_rng(3))

    def fitted():
        one = model().update(**cases) if is_net else OnlineCQR(TAUS).update(**without_people(cases))
        return one.estimate()

    whole = fitted()
    monkeypatch.setattr("survstream.stats.rows._AT_ONCE", 300)
    blocks = fitted()
    np.testing.assert_allclose(blocks.beta[:30], whole.beta[:30], atol=1e-6)
    # In a net fit's variance, rounding decides the side of the rows that lie on a plane.
    np.testing.assert_allclose(blocks.se[:30], whole.se[:30], rtol=2e-2 if is_net else 1e-6)
    assert np.isfinite(whole.se[5:30]).all()


def test_a_real_group_with_a_plateau_leaves_the_other_terms_their_limits():
    """In R's colrec, stage 1 stops dying of the cancer, and here it is the reference."""
    folder = ROOT / "examples" / "colrec"
    cases = pd.read_csv(folder / "cases.csv", parse_dates=["diagnosis_date", "last_contact_date"])
    cases = cases[cases.stage < 99]
    days = (cases.last_contact_date - cases.diagnosis_date).dt.days
    X = np.column_stack(
        [(cases.age - 70) / 10, cases.sex == "female", *(cases.stage == s for s in (2, 3))]
    )
    people = {"age": cases.age, "sex": cases.sex, "date": cases.diagnosis_date}
    fitted = model(life_table=LifeTable.read(folder / "life_table.csv"))
    fit = fitted.update(
        X, spread_ties(days, 1) / 365.25, cases.vital_status == "dead", **people
    ).estimate()
    assert not np.isnan(fit.beta[4:45, 1:3]).any()
    assert np.nanmax((fit.upper - fit.lower)[4:]) < 3
    regional = fit.predict([0, 0, 1, 0])
    assert (regional.upper / regional.lower)[9:40].max() < 2

"""Formulas, saved models, the summary and the figure, and scikit-learn."""

import json
import pickle
import zipfile
from decimal import Decimal
from io import BytesIO

import matplotlib
import numpy as np
import pandas as pd
import polars as pl
import pytest
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, SplineTransformer

from survstream import DataWarning, InputError, OnlineCQR
from survstream.errors import StateError
from survstream.sklearn import CensoredQuantileRegressor
from survstream.stats.answers.formula import Formula
from survstream.stats.concordance import concordance

FORMULA = "bs(age, df=4) + sex * stage + np.log(dose)"


def cohort(n, seed=0):
    random = np.random.default_rng(seed)
    X = pd.DataFrame({"age": random.uniform(30, 90, n), "dose": random.lognormal(size=n)})
    X["sex"], X["stage"] = random.choice(["F", "M"], n), pd.Categorical(random.integers(1, 4, n))
    lifetime = np.exp(median(X) + 0.7 * random.standard_normal(n))
    end = random.uniform(0, 150, n)
    return X, np.minimum(lifetime, end), lifetime <= end


def median(X):
    late = (X["stage"] == 3) * (0.6 + 0.4 * (X["sex"] == "M"))
    return np.asarray(4 - ((X["age"] - 55) / 30) ** 2 - late)


def fed(model, batches=range(4)):
    for seed in batches:
        model.update(*cohort(1500 if seed else 300, seed))  # later ages pass the first batch's
    return model


@pytest.fixture(scope="module")
def fit():
    return fed(OnlineCQR([0.25, 0.5], formula=FORMULA, warmup=2000)).estimate()


def test_a_formula_finds_a_bend_and_an_interaction(fit):
    profiles = cohort(50, seed=9)[0]
    predicted = fit.predict(profiles)
    errors = np.log(predicted.time[:, 1]) - median(profiles)
    assert np.sqrt(np.mean(errors**2)) < 0.08
    one = fit.predict({"age": 55, "sex": "M", "stage": 3, "dose": 1})
    assert one.lower[1] < np.exp(3) < one.upper[1]
    as_polars = pl.DataFrame(profiles.astype({"stage": int}).to_dict("list"))
    np.testing.assert_allclose(fit.predict(as_polars).time, predicted.time)
    assert fit.predict({"age": 900, "sex": "M", "stage": 3, "dose": 1}).outside

    tests = fit.covariate_tests()
    assert {name: len(test.terms) for name, test in tests.items()} == {
        "age": 4, "dose": 1, "sex": 3, "stage": 4, "sex * stage": 2,
    }  # fmt: skip
    assert [name for name, test in tests.items() if test.p_value > 0.001] == ["dose"]


def test_the_test_across_terms_holds_its_level():
    random, p_values = np.random.default_rng(1), []
    for _ in range(200):
        X, time = np.eye(4)[random.integers(4, size=1000), 1:], random.lognormal(size=1000)
        fit = (
            OnlineCQR(np.arange(1, 51) / 100).update(X, time, random.random(1000) < 0.9).estimate()
        )
        p_values.append(fit.covariate_tests(groups={"g": fit.terms[1:]})["g"].p_value)
    assert 0.02 <= np.mean(np.array(p_values) < 0.05) <= 0.09
    assert 0.4 <= np.mean(p_values) <= 0.6


def test_the_summary_and_the_figure(fit):
    lines = [" ".join(line.split()) for line in fit.summary().splitlines()]
    assert lines[0] == f"joint: 4,800 cases, {fit.n_events:,} events"
    assert {"log time (SE) tau 0.25 tau 0.5", "age 4 <0.001"} <= set(lines)
    matplotlib.use("agg")
    style, axes = dict(matplotlib.rcParams), fit.plot().axes[-1]
    ages, effect = axes.lines[0].get_data()
    truth = ((ages[20] - 55) / 30) ** 2 - ((ages - 55) / 30) ** 2
    assert (axes.get_xlabel(), np.abs(effect - truth).max() < 0.15) == ("age", True)
    assert dict(matplotlib.rcParams) == style


@pytest.mark.parametrize(
    ("formula", "change", "words"),
    [
        ("time ~ age", {}, "only its right-hand side"),
        ("age - 1", {}, "always has an intercept"),
        ("age +", {}, "cannot be applied"),
        ("agee", {}, "agee"),
        ("I(print(age))", {}, "uses 'print'"),
        ("I(age.__class__)", {}, "uses 'age.__class__'"),
        ("I(age^2)", {}, r"write \*\* for a power"),
        ("I((age > 50) + (dose > 1))", {}, "means 'or'"),
        ("sex", {"sex": "X"}, "'sex' has 'X', which is none of its levels"),
        ("C(sex)", {"sex": "X"}, "outside of the nominated levels"),
        ("age", {"age": np.nan}, "null values"),
    ],
)
def test_a_formula_names_what_it_cannot_take(formula, change, words):
    X, time, event = cohort(100)
    with pytest.raises(InputError, match=words):
        OnlineCQR([0.5], formula=formula).update(X, time, event).update(
            X.assign(**change), time, event
        )


@pytest.mark.parametrize("kind", ["int8", "Int8", "uint8", "float16", "object", "Decimal"])
def test_a_formula_computes_in_floats_whatever_the_type(kind):
    ages, grades = np.array([41, 85, 60, 77]), np.array([1, 4, 2, 4])
    X = pd.DataFrame({"age": ages, "ph.ecog": grades, "code": grades})
    X["age"] = list(map(Decimal, ages.tolist())) if kind == "Decimal" else X["age"].astype(kind)
    X = X.astype({"ph.ecog": "int8", "code": "int8"})
    columns = Formula.learn("I(age**2) + age:ph.ecog + I(ph.ecog**-1) + C(code)", X).columns(X)
    assert {name: column.tolist() for name, column in columns.items()} == {
        "I(age ** 2)": (ages**2).tolist(),
        "I(`ph.ecog` ** (-1))": (1 / grades).tolist(),
        "C(code)[T.2]": [0, 0, 1, 0],
        "C(code)[T.4]": [0, 1, 0, 1],
        "age:ph.ecog": (ages * grades).tolist(),
    }


def test_a_dotted_name_keeps_its_centre_in_later_batches():
    X = pd.DataFrame({"wt.loss": [1, 2, 6], "wt_loss": [0, 1, 1]})
    formula = Formula.learn("center(wt.loss) + I(center(wt.loss) ** 2)", X)
    assert [one.tolist() for one in formula.columns({"wt.loss": 5}).values()] == [[2], [4]]
    with pytest.raises(InputError, match="only in punctuation"):
        Formula.learn("center(wt.loss) + wt_loss", X)


def test_numbers_in_text_are_a_category_only_with_a_warning(recwarn):
    X = pd.DataFrame({"age": ["61", "70,5", "?", "55", "61"], "arm": list("12121")})
    Formula.learn("C(age) + arm", X)
    assert not recwarn
    with pytest.warns(DataWarning, match="'age' holds numbers as text"):
        Formula.learn("age", X)


@pytest.mark.parametrize("kind", ["string", "string[pyarrow]", "category"])
def test_text_is_a_category_whatever_its_type(kind):
    X = pd.DataFrame({"arm": list("abba")}, dtype=kind)
    assert Formula.learn("arm", X).columns(X)["arm[T.b]"].tolist() == [0, 1, 1, 0]


@pytest.mark.parametrize("power", ["age^2", "age ** 2"])
def test_a_power_that_adds_no_term_is_named(power, recwarn):
    X = pd.DataFrame({"age": [41, 85, 60], "sex": [0, 1, 1]})
    Formula.learn("(age + sex)^2 + I(age**2) + {age**3}", X)
    assert not recwarn
    with pytest.warns(DataWarning, match=r"is only age: for the power, write I\(age\*\*2\)"):
        Formula.learn(f"C(sex) + age + {power}", X)


def test_a_formula_that_was_saved_with_a_caret_goes_on_with_a_warning():
    learned = Formula.learn("I(age | 2)", pd.DataFrame({"age": [4, 6]})).learned
    OnlineCQR([0.5], formula="I(age ^ 2)")  # as `load` begins
    with pytest.warns(DataWarning, match="fit this model anew"):
        assert Formula("I(age ^ 2)", learned).columns({"age": 6})["I(age ^ 2)"] == [4]


@pytest.mark.parametrize(
    "options",
    [
        {"formula": FORMULA, "warmup": 1000},
        {"formula": "cr(age, df=3, constraints='center') + poly(dose, 2) + C(stage, contr.sum)"},
        {"formula": "center(age) + sex", "warmup": 1000, "keep_records": True, "landmark": 2},
        {"formula": "age", "method": "mm", "resamples": 10, "seed": 3},
    ],
)
def test_a_saved_model_goes_on_as_the_original_does(tmp_path, options):
    model, path = OnlineCQR([0.123, 0.3], **options), tmp_path / "model"
    model.save(path)
    assert repr(OnlineCQR.load(path)) == repr(model)
    fed(model, [0, 1]).save(path)
    copies = model, OnlineCQR.load(path), pickle.loads(pickle.dumps(model))
    first, *others = (fed(one, [2]).estimate() for one in copies)
    assert np.isfinite(first.se).all()
    for other in others:
        np.testing.assert_allclose([other.beta, other.se], [first.beta, first.se], atol=1e-12)
        assert other.summary() == first.summary()


def test_a_file_that_is_no_saved_model_is_refused(tmp_path):
    path = tmp_path / "model"
    fed(OnlineCQR([0.3], formula="age"), [0]).save(path)
    whole, arrays = path.read_bytes(), dict(np.load(path))
    header = json.loads(arrays["survstream_model"].tobytes())

    def with_header(**changes):
        text, file = json.dumps(header | changes).encode(), BytesIO()
        np.savez(file, **arrays | {"survstream_model": np.frombuffer(text, np.uint8)})
        return file.getvalue()

    assert all(name.endswith(".npy") for name in zipfile.ZipFile(path).namelist())
    for content, words in [
        (whole[:-100], "not a whole file"),
        (whole[:900] + b"!" + whole[901:], "not a whole file"),
        (pickle.dumps(1), "not a whole file"),
        (b"", "not a whole file"),
        (with_header(format=99), "later version"),
        (with_header(options=header["options"] | {"formula": "I(print(1))"}), "uses 'print'"),
    ]:
        path.write_bytes(content)
        with pytest.raises(StateError, match=words):
            OnlineCQR.load(path)


def test_concordance_counts_the_pairs():
    random = np.random.default_rng(2)
    predicted, time, event = (random.integers(top, size=300) for top in (20, 30, 2))
    outlasts = (time[:, None] < time) | ((time[:, None] == time) & (event == 0))
    agreement = (np.sign(predicted - predicted[:, None]) + 1) / 2
    plain = agreement[outlasts & (event[:, None] == 1)].mean()
    assert concordance(predicted, time, event) == pytest.approx(plain)


def test_it_works_in_scikit_learn():
    X, time, event = cohort(1800)
    y = np.rec.fromarrays([event, time], names="dead,months")
    columns = make_column_transformer(
        (SplineTransformer(degree=1, include_bias=False), ["age"]), (OneHotEncoder(), ["stage"])
    )
    pipeline = make_pipeline(columns, CensoredQuantileRegressor())
    degrees = {"columntransformer__splinetransformer__n_knots": [2, 5]}
    search = GridSearchCV(pipeline, degrees, cv=3, error_score="raise").fit(X, y)
    assert list(search.best_params_.values()) == [5]
    assert search.best_score_ == pytest.approx(concordance(median(X), time, event), abs=0.02)

    whole = CensoredQuantileRegressor(0.3, formula="age + sex").fit(X[:9], y[:9]).fit(X, y)
    parts = clone(whole)
    with pytest.raises(NotFittedError):
        parts.predict(X)
    parts.partial_fit(X[:900], y[:900]).partial_fit(X[900:], y[900:])
    np.testing.assert_allclose(parts.predict(X), whole.predict(X))
    assert (whole.predict(X[:1]).shape, whole.coef_.shape) == ((1,), (2,))
    with pytest.raises(InputError, match="structured array"):
        whole.fit(X, time)


def test_a_saved_model_keeps_its_weights_and_entries_through_an_amendment(tmp_path):
    X, time, event = cohort(1500)
    extras = {"weights": 1 + X["dose"], "entry": time / 4 * (X["age"] > 70)}
    model = OnlineCQR([0.3], formula="age + sex", warmup=100, keep_records=True)
    model.update(X, time / 2, 0 * event, **extras).save(tmp_path / "model")
    loaded = OnlineCQR.load(tmp_path / "model")
    fit = loaded.amend((X, time / 2, 0 * event), (X, time, event), **extras).estimate()
    direct = OnlineCQR([0.3], formula="age + sex", warmup=100).update(X, time, event, **extras)
    assert np.isfinite(fit.se).all()
    np.testing.assert_array_equal(fit.beta, direct.estimate().beta)
    with pytest.raises(InputError, match="begun with weights"):
        loaded.update(X, time, event)

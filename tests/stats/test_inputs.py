"""An index, a mask, a unit or a category is honoured, or refused by name."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from survstream import DataWarning, InputError, OnlineCQR, peng_huang, spread_ties
from tests.support.scenarios import NORMAL

X, TIME, EVENT = NORMAL.sample(600, np.random.default_rng(0))
COLUMNS = {"dose": X[:, 0], "male": X[:, 1]}
FRAME = pd.DataFrame(COLUMNS | {"time": TIME, "event": EVENT})
BOTH, SORTED = FRAME[["dose", "male"]], FRAME.sort_values("time")
DURATIONS = pd.to_timedelta(FRAME.time, unit="D")
SITE = np.arange(600) % 3


def beta(*arguments):
    return OnlineCQR([0.3]).update(*arguments).estimate().beta


HONOURED = {
    "arrow": (pa.table(COLUMNS), pa.chunked_array([TIME]), pa.array(EVENT)),
    "polars": (pl.DataFrame(COLUMNS), pl.Series(TIME), pl.Series(EVENT)),
    "mapping": (COLUMNS, TIME.tolist(), EVENT),
    "structured": (BOTH.to_records(index=False), TIME, EVENT),
    "numbered columns": (pd.DataFrame(X), TIME, EVENT),
    "nullable": (BOTH.convert_dtypes(), FRAME.time, FRAME.event.astype("boolean")),
    "one order": (SORTED[["dose", "male"]], SORTED.time, SORTED.event),
    "a default index": (BOTH.set_axis(range(1000, 1600)), pd.Series(TIME), EVENT),
    "two levels": (BOTH.astype({"male": "category"}), TIME, FRAME.event.astype("category")),
    "nothing masked": (np.ma.array(X, mask=False), TIME, EVENT),
    "milliseconds": (X, DURATIONS.astype("timedelta64[ms]"), EVENT),
    "nanoseconds": (X, DURATIONS.to_numpy("timedelta64[ns]"), EVENT),
    "python durations": (X, [one.to_pytimedelta() for one in DURATIONS], EVENT),
    "arrow durations": (X, pa.array(DURATIONS), EVENT),
    "arrow durations in pandas": (X, DURATIONS.astype("duration[ns][pyarrow]"), EVENT),
    "polars durations": (X, pl.Series(DURATIONS.to_numpy("timedelta64[us]")), EVENT),
}
REFUSED = {
    "different indexes": (BOTH, SORTED.time, SORTED.event),
    "time and event have different": (X, FRAME.time, SORTED.event),
    "X and time have different": (BOTH[:300].iloc[1:], FRAME.time[301:], EVENT[:299]),
    "'site' of X is a category of 3": (pd.DataFrame({"site": pd.Categorical(SITE)}), TIME, EVENT),
    "X is a category of 3": (pd.Series(SITE, dtype="category"), TIME, EVENT),
    "'a' of X is a category of 3": (
        pa.table({"a": pa.array(SITE).dictionary_encode()}),
        TIME,
        EVENT,
    ),
    "'p' of X is a category": (
        pl.DataFrame({"p": SITE}).cast(pl.String).cast(pl.Categorical),
        TIME,
        EVENT,
    ),
    "lazy frame": (pl.LazyFrame(COLUMNS), TIME, EVENT),
    "time is masked in row 0": (X, np.ma.masked_where(SITE == 0, TIME), EVENT),
    "time holds dates": (X, pd.Timestamp("2020-01-01") + DURATIONS, EVENT),
    "time .* dates": (X, pd.Timestamp("2020-01-01", tz="UTC") + DURATIONS, EVENT),
    "complex": (X + 1j, TIME, EVENT),
    "nan in row 1, column 'n'": (pa.table({"n": [1.0, None] * 300}), TIME, EVENT),
    "row 0 has nan": (X, DURATIONS.where(SITE > 0), EVENT),
    "distinct column names": (BOTH.set_axis(["a", "a"], axis=1), TIME, EVENT),
}


@pytest.mark.parametrize("form", HONOURED)
def test_a_form_gives_the_plain_arrays_fit(form):
    np.testing.assert_allclose(beta(*HONOURED[form]), beta(X, TIME, EVENT), atol=1e-5)


@pytest.mark.parametrize("words", REFUSED)
def test_what_cannot_be_honoured_is_refused_by_name(words):
    with pytest.raises(InputError, match=words):
        beta(*REFUSED[words])


def test_batches_keep_one_unit_of_time():
    model = OnlineCQR([0.3]).update(X[:300], DURATIONS[:300].astype("timedelta64[ms]"), EVENT[:300])
    with pytest.raises(InputError, match="plain numbers, but earlier it was in days"):
        model.update(X[300:], TIME[300:], EVENT[300:])
    model.update(X[300:], DURATIONS[300:].astype("timedelta64[us]"), EVENT[300:])
    np.testing.assert_allclose(model.estimate().beta, beta(X, TIME, EVENT), atol=1e-5)


def test_a_duration_at_prediction_is_counted_in_the_unit_of_the_fit(tmp_path):
    days, waits = 100 * DURATIONS, {"wait": pd.to_timedelta(X[:, 0], unit="D")}
    OnlineCQR([0.3, 0.5]).update(waits, days, EVENT).save(tmp_path / "model")
    loaded, weeks = OnlineCQR.load(tmp_path / "model"), np.array([2, 5], "timedelta64[W]")
    for fit in loaded.estimate(), peng_huang(waits, days, EVENT, [0.3, 0.5], resamples=10):
        expected = fit.survival({"wait": 0}, [35], given=14).probability
        assert 0 < expected < 1
        assert fit.survival({"wait": 0}, weeks[1:], given=weeks[0]).probability == expected
        assert fit.survival({"wait": 0}, pd.Timedelta(weeks=5), given=14).probability == expected
        with pytest.raises(InputError, match="'wait' is given in weeks, but earlier it was in d"):
            fit.predict({"wait": weeks[0]})
    with pytest.raises(InputError, match="'wait' is given in weeks"):
        loaded.update({"wait": weeks}, days[:2], EVENT[:2])
    with pytest.warns(DataWarning, match="fitted on plain numbers"):
        OnlineCQR([0.3]).update(X, TIME, EVENT).estimate().survival([0, 0], weeks)


def test_tied_times_give_a_warning_that_spreading_them_ends(recwarn):
    whole = np.floor(3 * TIME)
    beta(X, spread_ties(whole, 1), EVENT)
    assert not recwarn
    with pytest.warns(DataWarning, match="spread_ties"):
        beta(X, whole + 1, EVENT)
    with pytest.warns(DataWarning, match="spread_ties"):
        peng_huang(X, whole + 1, EVENT, [0.3], resamples=0)

"""Case records, and what the library makes of the same numbers."""

import io
import json
from pathlib import Path

import fastavro
import numpy as np

from survstream import OnlineCQR
from survstream.stats.simulation import Sample
from tests.support.scenarios import NORMAL, TAUS

ROOT = Path(__file__).parent.parent.parent
CASE_SCHEMA, ESTIMATE_SCHEMA = (
    fastavro.schema.load_schema(str(ROOT / "schemas" / f"{name}.avsc"))
    for name in ("case", "estimate")
)
MODEL = {"name": "test", "covariates": {"x1": {}, "x2": {}}}


def as_cases(sample, ids):
    columns = zip(ids, sample.time.tolist(), sample.event.tolist(), sample.X.tolist(), strict=True)
    return [
        {"case_id": f"c{i}", "time": time, "event": bool(event), "covariates": {"x1": a, "x2": b}}
        for i, time, event, (a, b) in columns
    ]


def simulated(count, seed=0):
    return as_cases(NORMAL.sample(count, np.random.default_rng(seed)), range(count))


def as_sample(cases):
    X = np.array([list(case["covariates"].values()) for case in cases])
    return Sample(X, *(np.array([case[name] for case in cases]) for name in ("time", "event")))


def avro(record, schema=CASE_SCHEMA):
    buffer = io.BytesIO()
    fastavro.schemaless_writer(buffer, schema, record)
    return buffer.getvalue()


def read_estimate(value):
    if value.startswith(b'{"'):
        return json.loads(value)
    return fastavro.schemaless_reader(io.BytesIO(value), ESTIMATE_SCHEMA)


def library_fit(cases, size, **options):
    model = OnlineCQR(TAUS, **options)
    for batch in as_sample(cases).batches(size):
        model.update(*batch)
    return model.estimate()


def grid(estimate, name):
    return np.array(estimate[name], dtype=float)


def assert_same_curves(estimate, fit):
    assert (estimate["n_records"], estimate["n_events"]) == (fit.n_records, fit.n_events)
    assert np.isfinite(fit.beta[10:30]).all()
    np.testing.assert_allclose(grid(estimate, "beta"), fit.beta, rtol=0, atol=1e-9)
    np.testing.assert_allclose(grid(estimate, "se"), fit.se, rtol=0, atol=1e-9)


def distance_from(estimate, reference, skip_blanks=False):
    gaps = (grid(estimate, "beta") - reference.beta) / reference.se
    mean = np.nanmean if skip_blanks else np.mean
    return float(np.sqrt(mean(gaps[reference.taus >= 0.05] ** 2)))

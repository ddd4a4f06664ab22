import csv
import io
import json
import tomllib
from hashlib import blake2b

import numpy as np
import pytest

from survstream import peng_huang, spread_ties
from survstream.files.order import shuffled
from survstream.records.columnar import arrow
from survstream.stats.answers.figure import draw
from survstream.wire.encoding import encoder
from tests.support.cases import (
    ESTIMATE_SCHEMA,
    MODEL,
    ROOT,
    as_sample,
    assert_same_curves,
    avro,
    distance_from,
    grid,
    library_fit,
    read_estimate,
    simulated,
)
from tests.support.commands import survstream, write_config
from tests.support.scenarios import TAUS, single_fit

SEER = ROOT / "examples" / "seer"


@pytest.fixture
def fit(tmp_path):
    def run(cases, *options, succeeds=True, **model):
        (file := tmp_path / "cases.jsonl").write_text("\n".join(map(json.dumps, cases)))
        config = write_config(tmp_path / "c.toml", model=MODEL | model)
        options = options if "--format" in options else (*options, "--format", "json")
        return survstream("fit", "-c", config, file, *options, succeeds=succeeds)

    return run


@pytest.mark.parametrize("method", ["joint", "mm"])
def test_in_file_order_it_equals_the_library(fit, method):
    cases, options = simulated(3000), {"method": method, "warmup": 1000, "resamples": 20}
    message = json.loads(fit(cases, "--no-shuffle", **options).stdout)
    assert_same_curves(message, library_fit(cases, 1000, **options))
    value = encoder("estimate", "avro", "topic", None)(message)
    assert value == avro(message, ESTIMATE_SCHEMA)
    assert read_estimate(value) == message


def test_mm_uses_a_short_tail_and_names_a_file_it_cannot_fit(fit):
    options = {"method": "mm", "resamples": 20}
    assert json.loads(fit(simulated(2007), **options).stdout)["n_records"] == 2007
    assert "at least 100 records" in fit(simulated(60), succeeds=False, **options).stderr


def test_offline_is_peng_huang(fit):
    cases = simulated(800)
    message = json.loads(fit(cases, "--offline", resamples=30).stdout)
    expected = peng_huang(*as_sample(cases), TAUS, resamples=0)
    np.testing.assert_allclose(grid(message, "beta"), expected.beta, atol=1e-6)
    assert message["method"] == "offline"


def test_a_file_sorted_by_outcome_is_shuffled(fit):
    cases = sorted(simulated(12_000), key=lambda case: case["event"])
    reference = single_fit(as_sample(cases))
    assert distance_from(json.loads(fit(cases, "--stream").stdout), reference) < 0.35
    assert "Drift:" in fit(cases, "--no-shuffle", "--format", "table").stdout


def test_the_shuffle_is_seeded_and_keeps_a_cases_records_in_order():
    def place(number):
        digest = blake2b(b"7:c%d" % (number % 100), digest_size=8).digest()
        return int.from_bytes(digest, signed=True), number

    keys = arrow.texts([b"c%d" % (number % 100) for number in range(300)])
    assert shuffled(keys, 7).tolist() == sorted(range(300), key=place)
    assert shuffled(keys, None).tolist() == list(range(300))


def test_the_fit_is_the_single_fit_until_the_file_is_too_large(fit, monkeypatch):
    cases = sorted(simulated(7000), key=lambda case: case["event"])
    assert_same_curves(json.loads(fit(cases).stdout), single_fit(as_sample(cases)))
    monkeypatch.setattr("survstream.cli.fitting.MOST_EXACT_NUMBERS", 4 * 6999)
    large = fit(cases)
    assert "Past 6,999 cases this model is streamed" in large.stderr
    assert json.loads(large.stdout)["sequence"] == 7
    assert large.stdout == fit(cases, "--seed", 0).stdout == fit(cases, "--stream").stdout


def test_ties_without_ids_are_spread_alike_in_any_order(fit, monkeypatch):
    monkeypatch.setattr("survstream.files.tables.CHUNK_ROWS", 100)
    cases = [
        {"time": int(4 * c["time"]), "event": c["event"], "x1": round(x1), "x2": x2}
        for c in simulated(900)
        for x1, x2 in [c["covariates"].values()]
    ]
    one, other = (fit(rows, time={"resolution": 1}) for rows in (cases, cases[::-1]))
    assert one.stdout == other.stdout
    assert "Warning" not in one.stderr  # as there would be if equal rows stayed tied
    streamed = json.loads(fit(cases, "--no-shuffle", time={"resolution": 1}).stdout)
    X = np.array([[case["x1"], case["x2"]] for case in cases])
    times = spread_ties([case["time"] for case in cases], 1)
    assert_same_curves(streamed, single_fit((X, times, [case["event"] for case in cases])))


@pytest.mark.parametrize("options", [(), ("--stream",), ("--offline",)])
def test_follow_up_in_a_file(fit, options):
    final = simulated(600)
    early = [case | {"time": case["time"] / 2, "event": False} for case in final[:200]]
    linked = [now | {"previous": then} for now, then in zip(final, early, strict=False)]
    stray = final[0] | {"case_id": "other", "previous": final[0] | {"time": 99.0}}

    plain, tracked, amended = (
        fit(final, *options, resamples=10),
        fit(early + final, *options, resamples=10, track_cases=True),
        fit([*early, *linked, *final[200:], stray], *options, resamples=10),
    )

    for result in (tracked, amended):
        assert json.loads(result.stdout)["beta"] == json.loads(plain.stdout)["beta"]
        assert "Warning" not in result.stderr
    assert "200 left out: replaced by a later row" in tracked.stderr
    assert "1 rejected: unknown previous" in amended.stderr
    assert "200 rows have a repeated id" in fit(early + final, resamples=10).stderr


def test_an_undeclared_coding_or_sentinel_does_not_pass_in_silence(fit):
    cases = simulated(300)
    one_two = [case | {"event": 1 + case["event"]} for case in cases]
    assert "has 2: declare the coding" in fit(one_two, succeeds=False).stderr
    assert "declare missing = [9999]" in fit([cases[0] | {"time": 9999}, *cases[1:]]).stderr


def test_tied_times_without_a_resolution_give_a_warning(fit):
    months = [case | {"time": 1 + int(12 * case["time"])} for case in simulated(300)]
    assert "time.resolution" in fit(months).stderr
    assert "Warning" not in fit(months, time={"resolution": 1}).stderr


def test_names_stay_text_in_every_output(fit, tmp_path):
    name, covariates = "=HYPERLINK(1)", {"@x [bold]$a^$": "x1", "x2": {}}
    options = {"name": name, "covariates": covariates}
    rows = list(
        csv.DictReader(io.StringIO(fit(simulated(300), "--format", "csv", **options).stdout))
    )
    assert (rows[1]["model"], rows[1]["term"]) == (f"'{name}", "'@x [bold]$a^$")
    assert float(rows[60]["beta"]) < 0
    table = fit(simulated(300), "--format", "table", "--plot", tmp_path / "a.png", **options).stdout
    assert "@x [bold]$a^$" in table


@pytest.mark.parametrize(
    ("suffix", "mark"), [("png", b"\x89PNG"), ("pdf", b"%PDF"), ("svg", b"<?xml")]
)
def test_plot_formats(fit, tmp_path, suffix, mark):
    fit(simulated(300), "--offline", "--plot", tmp_path / f"a.{suffix}", resamples=10)
    assert (tmp_path / f"a.{suffix}").read_bytes().startswith(mark)


def test_the_overlay_draws_both_fits_and_marks_the_blanks(fit):
    cases, model = simulated(800), {"tau_max": 0.9, "resamples": 20}
    messages = [
        json.loads(fit(cases, *options, **model).stdout) for options in ((), ("--offline",))
    ]
    figure = draw(messages)
    curves = {line.get_label(): line.get_ydata() for line in figure.axes[2].lines}
    for label, message in zip(["online (joint)", "offline"], messages, strict=True):
        np.testing.assert_array_equal(curves[label], grid(message, "beta")[:, 2])
    assert "not identified" in [text.get_text() for text in figure.legends[0].texts]
    assert "too few events" in fit(cases, "--format", "table", **model).stdout


def test_a_table_is_printed_in_any_terminal_encoding(fit, tmp_path):
    fit(simulated(300), name="Łódź")
    arguments = "fit", "-c", tmp_path / "c.toml", tmp_path / "cases.jsonl"
    assert survstream(*arguments, charset="cp1252").stdout.startswith("?ód? (joint): 300 cases")


def test_the_simulated_example_recovers_its_stated_effects():
    arguments = "-c", SEER / "colon.toml", "--format", "json"
    file = SEER / "colon_simulated.csv.gz"
    message = json.loads(survstream("fit", file, "--no-shuffle", *arguments).stdout)
    errors = (grid(message, "beta")[-1] - [2.9, 1.35, -0.42, -0.08]) / grid(message, "se")[-1]
    assert np.abs(errors).max() < 3
    assert (message["sequence"], message["drift"]["alarms"]) == (16, 0)
    profile = "surgery=yes", "age=70 years", "sex=Male"
    predicted = json.loads(survstream("predict", *profile, "--file", file, *arguments).stdout)
    assert predicted["time"][-1] == pytest.approx(np.exp(2.9 + 1.35 - 0.084 - 0.08), rel=0.06)


def test_init_leaves_only_the_event_coding_to_the_user(tmp_path):
    file, config = SEER / "colon_simulated.csv.gz", tmp_path / "start.toml"
    survstream("init", file, "-o", config)
    model = tomllib.loads(config.read_text())["model"]
    assert model["time"] == {"field": "Survival months", "missing": ["Unknown"], "resolution": 1}
    assert model["covariates"]["age"]["labels"] == {"90+ years": 90}
    assert "replace CONFIRM" in survstream("fit", "-c", config, file, succeeds=False).stderr
    assert "exists" in survstream("init", file, "-o", config, succeeds=False).stderr

    config.write_text(
        config.read_text().replace('"CONFIRM"', '"Dead"', 1).replace('"CONFIRM"', '"Alive"')
    )

    assert (
        "15,835 rows used, 165 left out, 0 rejected" in survstream("fit", "-c", config, file).stderr
    )

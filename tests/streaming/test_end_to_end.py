import csv
import io
import json
import math

import pytest
from confluent_kafka import TopicPartition

from tests.support.cases import assert_same_curves, avro, library_fit, simulated
from tests.support.rig import eventually


@pytest.mark.parametrize("method", ["joint", "mm"])
def test_published_estimate_equals_the_librarys_across_a_restart(rig, method):
    cases = simulated(3000)
    rig.configure(model={"method": method, "resamples": 40})
    first = rig.start().ready()  # it creates the topics
    rig.produce(cases[:1700])
    rig.estimate_with(1500)
    first.stop()
    rig.produce([json.dumps(case).encode() for case in cases[1700:]])
    second = rig.start()

    estimate = rig.estimate_with(3000)

    assert_same_curves(estimate, library_fit(cases, 500, method=method, warmup=1000, resamples=40))
    assert [one["sequence"] for one in rig.estimates()] == [1, 2, 3, 4, 5, 6]
    assert {message.key() for message in rig.read(rig.output)} == {rig.name.encode()}
    assert (estimate["effects"] is None) == bool(estimate["unavailable"]) == (method == "mm")
    assert json.loads(rig.command("show", "--format", "json").stdout) == estimate
    second.until(lambda: json.loads(second.get("/api/estimate")[1]) == estimate)
    monitor = rig.consumer(**{"group.id": f"survstream.{rig.name}"})
    eventually(lambda: monitor.committed([TopicPartition(rig.input, 0)], 10)[0].offset == 3000)
    monitor.close()
    second.counted("survstream_batch_seconds_count", 3)
    for name, value in {
        "records_total": 1500,
        "batches_total": 3,
        "batch_seconds_count": 3,
        "solver_unconverged_total": 0,
        "consumer_lag": 0,
        "max_identified_tau": 0.5,
        "model_records": 3000,
        "last_estimate_timestamp_seconds": estimate["created_at"] / 1000,
    }.items():
        assert second.metric(f"survstream_{name}") == pytest.approx(value, abs=1e-3), name
    assert second.metric("survstream_solver_iterations_total") >= 150


def test_faulty_records_are_set_aside_and_the_stream_goes_on(rig):
    cases = simulated(1000)
    good = cases[0]
    faulty = [
        ("empty", b""),
        ("tombstone", None),
        ("undecodable", avro(good)[:-3]),
        ("undecodable", avro(good) + b"\0"),
        ("undecodable", b'{"time": 1, "patient": "Secret-Name"'),
        ("undecodable", b"[" * 100_000),
        ("too_large", b"{" + b" " * 300_000 + b"}"),
        ("invalid_time", avro(good | {"time": math.nan})),
        ("invalid_time", avro(good | {"time": math.inf})),
        ("invalid_time", avro(good | {"time": -777.125})),
        ("out_of_range", avro(good | {"covariates": {"x1": 1e300, "x2": 0}})),
        ("invalid_number", avro(good | {"covariates": {"x1": "Secret-Name", "x2": 0}})),
        ("undeclared_event_code", avro(good | {"event": 2})),
        ("absent_field", b'{"case_id": "Secret-Name", "event": true}'),
    ]
    rig.configure(kafka={"output_format": "json"}, log={"level": "debug", "format": "json"})
    rig.create_topics()
    rig.produce(cases[:300])
    rig.produce([(b"Secret-Key", value) for _, value in faulty], headers={"trace": b"abc"})
    rig.produce([good | {"covariates": {"x1": None, "x2": 1}}, good | {"covariates": {"x2": 1}}])
    rig.produce(cases[300:])
    service = rig.start()

    estimate = rig.estimate_with(1000)

    assert_same_curves(estimate, library_fit(cases, 500, warmup=1000))
    assert (estimate["n_rejected"], estimate["n_left_out"]) == (len(faulty), 2)
    letters = rig.dead_letters()
    assert [(letter["reason"], letter["value"]) for letter in letters] == faulty
    assert [int(letter["offset"]) for letter in letters] == list(range(300, 300 + len(faulty)))
    origins = {(one["topic"], one["partition"], one["key"], one["trace"]) for one in letters}
    assert origins == {(rig.input, "0", b"Secret-Key", "abc")}
    assert "'x1' has 1e+300" in letters[10]["detail"]
    assert service.counted("survstream_unused_records_total", 2, reason="missing_covariate") == 2
    assert service.metric("survstream_records_total", outcome="rejected") == len(faulty)
    assert service.get("/api/predict?x1=Secret-Name&x2=0")[0] == 400
    service.stop()
    assert all(json.loads(line)["event"] for line in service.log.splitlines())
    assert not [leak for leak in ("Secret", "777.125", "1e+300") if leak in service.log]


def test_a_part_filled_batch_goes_after_the_wait_and_http_answers(rig):
    cases = simulated(400)
    rig.configure(batch={"max_wait_seconds": 0.3}, model={"profiles": {"p": {"x1": 0.5, "x2": 1}}})
    service = rig.start().ready()
    assert service.get("/api/estimate")[0] == service.get("/nowhere")[0] == 404
    assert "no estimate" in rig.command("show", succeeds=False).stderr
    rig.produce(cases)

    estimate = rig.estimate_with(400)

    fit = library_fit(cases, 400)
    assert_same_curves(estimate, fit)
    assert estimate["warming_up"]
    service.accounted(400)
    over_http = json.loads(service.get("/api/predict?x1=0.5&x2=1")[1])
    by_command = json.loads(rig.command("predict", "x1=0.5", "x2=1", "--format", "json").stdout)
    assert over_http == by_command == estimate["predictions"][0] | {"name": ""}
    assert over_http["time"][29] == pytest.approx(fit.predict([0.5, 1]).time[29])
    table = service.get("/api/estimate.csv")[1]
    assert table == rig.command("show", "--format", "csv").stdout
    assert float(list(csv.DictReader(io.StringIO(table)))[31]["beta"]) == estimate["beta"][10][1]
    rig.command("show", "--plot", rig.folder / "curves.svg")
    assert "<svg" in (rig.folder / "curves.svg").read_text()


def test_mm_waits_for_a_batch_it_can_fit_and_refuses_amendments(durable_rig):
    rig, cases = durable_rig, simulated(600)
    rig.configure(model={"method": "mm", "resamples": 20}, batch={"max_wait_seconds": 0.2})
    rig.configure(batch={"size": 600})
    service = rig.start()
    rig.produce([*cases[:30], cases[0] | {"previous": cases[0]}])
    service.until(lambda: "waits for more records" in service.log)
    assert rig.estimates() == []
    (letter,) = rig.dead_letters()
    assert letter["reason"] == "amendment_refused"
    assert "'joint'" in letter["detail"]

    rig.produce(cases[30:], partition=0)

    assert rig.estimate_with(600)["n_rejected"] == 1
    assert len(rig.dead_letters()) == 1


def test_a_long_run_of_rejects_pauses_consumption(durable_rig):
    rig, cases = durable_rig, simulated(200)
    rig.configure(kafka={"max_consecutive_rejects": 50})
    rig.produce([*[b"junk"] * 49, *cases, *[b"<new format/>"] * 400])
    service = rig.start()

    service.until(lambda: service.metric("survstream_paused", reason="rejected_run"))

    status, text = service.get("/readyz")
    assert (status, service.get("/healthz")[0]) == (503, 200)
    assert "50 records in a row" in text
    assert rig.estimate_with(200)["n_rejected"] == len(rig.dead_letters()) == 99
    service.until(lambda: service.metric("survstream_consumer_lag") == 350)
    service.stop()


def test_drift_reaches_the_message_and_the_metrics(durable_rig):
    rig, cases = durable_rig, simulated(8000)
    rig.produce(cases[:5000])
    service = rig.start()
    assert rig.estimate_with(5000)["drift"]["alarms"] == 0

    rig.produce([case | {"time": 1.6 * case["time"]} for case in cases[5000:]])

    assert rig.estimate_with(8000)["drift"]["alarm"]
    service.accounted(8000)
    assert service.metric("survstream_drift_alarm") == 1

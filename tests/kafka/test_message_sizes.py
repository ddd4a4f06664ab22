"""An output topic limits a producer's whole batch, and each estimate."""

import json

import pytest
from confluent_kafka.admin import AdminClient, AlterConfigOpType, ConfigEntry, ConfigResource

from survstream.kafka.sender import Letter, Sender
from survstream.settings import load_settings
from survstream.wire.encoding import encoder
from survstream.wire.size import estimate_bytes
from tests.support.cases import MODEL, simulated
from tests.support.commands import survstream, write_config

CASES = simulated(1500)


def profiles(count):
    return {f"profile {i}": {"x1": 0.5, "x2": 1} for i in range(count)}


def limit(rig, topic, size):
    entry = ConfigEntry("max.message.bytes", str(size), incremental_operation=AlterConfigOpType.SET)
    resource = ConfigResource("topic", topic, incremental_configs=[entry])
    admin = AdminClient(rig.client)
    admin.incremental_alter_configs([resource])[resource].result()


@pytest.mark.parametrize("size", [262_144, 12_000])
def test_messages_that_fit_alone_are_not_refused_together(durable_rig, size):
    rig = durable_rig
    limit(rig, rig.output, size)
    letters = [Letter(b"%d" % (i % 7), b"%10000d" % i) for i in range(60)]
    letters.insert(30, oversize := Letter(b"large", bytes(size)))

    refused = Sender(load_settings(rig.config), rig.output, "output").send(letters)

    assert refused == [oversize]
    arrived = [(message.key(), int(message.value())) for message in rig.read(rig.output)]
    assert {number for _, number in arrived} == set(range(60))
    assert sorted(dict(arrived).values()) == list(range(53, 60))  # each key's newest is last


def test_a_file_is_published_to_a_limited_topic(durable_rig):
    rig = durable_rig
    limit(rig, rig.input, 100_000)
    rig.configure(kafka={"client": {"linger.ms": 1000}})
    rig.command("publish", write_cases(rig.folder, simulated(5000)))
    assert len(rig.read(rig.input)) == 5000


def test_an_estimate_that_cannot_fit_is_refused_at_the_start_and_later_blocks_nothing(durable_rig):
    rig = durable_rig
    rig.configure(model={"profiles": profiles(30)})
    rig.produce(CASES[:500])
    limit(rig, rig.output, 30_000)
    refused = rig.start()
    assert refused.exit_code() == 1
    assert "max.message.bytes" in refused.log
    assert rig.stored() == {}

    limit(rig, rig.output, 1_000_000)
    service = rig.start()
    rig.estimate_with(500)
    limit(rig, rig.output, 30_000)
    rig.produce(CASES[500:1000])
    service.waiting_for("output")
    assert "max.message.bytes" in service.get("/readyz")[1]
    service.stop()

    rig.configure(model={"profiles": profiles(1)})
    service = rig.start()
    assert len(rig.estimate_with(1000)["predictions"]) == 1
    rig.produce(CASES[1000:])
    rig.assert_holds(CASES)
    service.ready()


def test_show_reads_an_estimate_of_very_many_values(durable_rig):
    rig = durable_rig
    printed = rig.command("fit", write_cases(rig.folder, CASES[:100]), "--format", "json").stdout
    estimate = json.loads(printed) | {"warnings": ["x"] * 150_000}
    rig.produce([(rig.name, encoder("estimate", "avro", "", None)(estimate))], rig.output)
    assert json.loads(rig.command("show", "--format", "json").stdout) == estimate


def write_cases(folder, cases):
    rows = ([c["case_id"], c["time"], c["event"], *c["covariates"].values()] for c in cases)
    lines = ["case_id,time,event,x1,x2", *(",".join(map(str, row)) for row in rows)]
    (path := folder / "cases.csv").write_text("\n".join(lines))
    return path


@pytest.mark.parametrize(
    "model",
    [
        {},
        {"profiles": profiles(20), "survival_at": [0.1, 0.2, 0.3], "tau_max": 0.3},
        {"covariates": {"x1": {"knots": [0.3, 0.8, 1.2, 1.7]}, "x2": {}}, "tau_step": 0.05},
    ],
)
def test_the_expected_size_is_near_that_of_a_real_estimate(tmp_path, model):
    config = write_config(tmp_path / "model.toml", model=MODEL | model)
    printed = survstream("fit", "-c", config, write_cases(tmp_path, CASES), "--format", "json")
    for form in ("avro", "json"):
        real = len(encoder("estimate", form, "", None)(json.loads(printed.stdout)))
        assert 0.8 * real < estimate_bytes(load_settings(config), form) < 1.15 * real

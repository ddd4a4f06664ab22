"""The whole service, topic to topic, against a loop that only consumes and decodes."""

import io
import json
import statistics
import subprocess
import sys
import time
from collections.abc import Callable

import click
import fastavro
import numpy as np
from confluent_kafka import Producer, TopicPartition

from benchmarks.servers import embedded_rig
from benchmarks.study import Verdicts, hardware, print_table
from tests.support.cases import CASE_SCHEMA, ROOT, avro, read_estimate, simulated
from tests.support.change_feed import MODEL as FEED_MODEL
from tests.support.change_feed import Connector, tumours
from tests.support.rig import Rig, Service, eventually
from tests.support.schema_registry import RegistryStub

TRACKED, DEBEZIUM = "Avro, tracked", "Debezium, JSON with schemas, tracked"
# Of the bare loop's rate: what docs/performance.md reports, less the scatter between runs.
SHARES = {"Avro": 0.75, "JSON": 0.42, "Confluent": 0.75, TRACKED: 0.42, DEBEZIUM: 0.8}


def from_avro(value: bytes) -> object:
    return fastavro.schemaless_reader(io.BytesIO(value), CASE_SCHEMA)


def bare_rate(rig: Rig, count: int, decode: Callable[[bytes], object]) -> float:
    consumer, seen, first = rig.consumer(**{"fetch.queue.backoff.ms": 10}), 0, None
    consumer.assign([TopicPartition(rig.input, 0, 0)])
    while seen < count:
        for message in consumer.consume(1000, 0.1):
            decode(message.value())
            seen += 1
        first = first or (seen and (seen, time.perf_counter()))
    rate = (count - first[0]) / (time.perf_counter() - first[1])
    consumer.close()
    return rate


def service_rate(rig: Rig, service: Service, count: int) -> float:
    """From the first estimate's arrival in the output topic to the last one's."""
    eventually(lambda: time.sleep(0.5) or service.metric("survstream_model_records") == count)
    rig.estimate_with(count)
    times = {}  # a refit at rest repeats the last count
    for message in rig.read(rig.output):
        times.setdefault(read_estimate(message.value())["n_records"], message.timestamp()[1])
    first, last = times[1000], times[count]
    return (count - 1000) / (last - first) * 1000


def delays(rig: Rig, values: list[bytes]) -> list[float]:
    """From handing a batch's last record to the producer until a subscriber has the estimate."""
    producer, subscriber, found = Producer(rig.client), rig.consumer(), []
    subscriber.assign([TopicPartition(rig.output, 0, len(rig.read(rig.output)))])
    for start in range(0, 40_000, 1000):
        rig.produce(values[start : start + 999])
        time.sleep(0.3)
        began = time.perf_counter()
        producer.produce(rig.input, values[start + 999])
        producer.flush()
        assert subscriber.poll(30) is not None
        found.append(1000 * (time.perf_counter() - began))
    subscriber.close()
    return found[1:]


def help_seconds() -> float:
    began = time.perf_counter()
    subprocess.run([sys.executable, "-m", "survstream", "--help"], capture_output=True, check=True)
    return time.perf_counter() - began


def change_feed(count: int) -> list[tuple[bytes, bytes]]:
    """A table's snapshot, with a date, a timestamp, a decimal and a composite key."""
    return Connector().messages(("r", None, row) for row in tumours(count))


def run_once(
    messages: list[tuple[bytes, bytes]],
    decode: Callable[[bytes], object],
    last: bool,
    **sections: dict,
) -> list[float]:
    values = [value for _, value in messages]
    with embedded_rig(**sections) as rig:
        rig.produce(messages)
        before, service = bare_rate(rig, len(values), decode), rig.start()
        own = service_rate(rig, service, len(values))
        eventually(lambda: service.metric("survstream_estimate_exact") or "model" not in sections)
        # A shared machine's speed drifts, so the bare loop runs on either side of the service.
        bare = (before + bare_rate(rig, len(values), decode)) / 2
        figures = [bare, own, own / bare]
        batches = service.metric("survstream_batches_total")
        figures.append(1000 * service.metric("survstream_commit_seconds_sum") / batches)
        if last and "model" in sections and decode is from_avro:
            per_case = rig.redis.memory_usage(rig.key.replace("state", "cases"), 0) / len(values)
            print(f"Redis holds {per_case:.0f} bytes for each tracked case of 3 terms")
        elif last and not sections and decode is from_avro:
            median, slow = np.quantile(delays(rig, values), [0.5, 0.95])
            print(f"last record to estimate: median {median:.0f} ms, 95% within {slow:.0f} ms")
            service.stop()
            began = time.perf_counter()
            rig.start().ready()
            print(f"restart until consuming: {time.perf_counter() - began:.1f} s")
        return figures


@click.command(help=__doc__)
@click.option("--records", default=400_000)
@click.option("--events", default=100_000, help="Of the change feed, whose messages are large.")
@click.option("--runs", default=5)
@click.option("--only", default="", help="Run the inputs whose names contain this.")
def main(records: int, events: int, runs: int, only: str) -> None:
    print(hardware())
    cases = simulated(records)
    values = list(map(avro, cases))

    def keyed(sent: list[bytes]) -> list[tuple[bytes, bytes]]:
        return list(zip((case["case_id"].encode() for case in cases), sent, strict=True))

    with RegistryStub() as registry:
        schema = {"schema": (ROOT / "schemas" / "case.avsc").read_text()}
        frame = b"\0" + registry.register("cases-value", schema)["id"].to_bytes(4)
        framing = {"registry": {"url": registry.url}}
        jobs = {
            "Avro": (keyed(values), from_avro, {}),
            "JSON": (keyed([json.dumps(case).encode() for case in cases]), json.loads, {}),
            "Confluent": (keyed([frame + v for v in values]), lambda v: from_avro(v[5:]), framing),
            TRACKED: (keyed(values), from_avro, {"model": {"track_cases": True}}),
            DEBEZIUM: (change_feed(events), json.loads, {"model": FEED_MODEL}),
        }
        results = {
            name: np.median(
                [run_once(sent, decode, i == 0, **sections) for i in range(runs)], axis=0
            )
            for name, (sent, decode, sections) in jobs.items()
            if only in name
        }
    helping = statistics.median(help_seconds() for _ in range(5))
    print(f"--help: {helping:.2f} s\n")
    print_table(
        ["input", "bare loop", "service", "ratio", "a batch", "its serial part"],
        [
            [
                name,
                f"{bare:,.0f}/s",
                f"{own:,.0f}/s",
                f"{ratio:.2f}",
                f"{1e6 / own:.1f} ms",
                f"{serial:.1f} ms",
            ]
            for name, (bare, own, ratio, serial) in results.items()
        ],
    )
    verdicts = Verdicts()
    for name, (_, _, ratio, _) in results.items():
        share = SHARES[name]
        verdicts.check(f"{name}: at least {share} times the bare loop's rate", ratio >= share)
    verdicts.check("--help in under half a second", helping < 0.5)
    verdicts.finish()


if __name__ == "__main__":
    main()

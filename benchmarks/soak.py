"""Kills two replicas at random while they follow up tracked cases on four partitions."""

import random
import re
import threading
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager

import click
import numpy as np
from confluent_kafka import TopicPartition

from benchmarks.servers import embedded_rig
from benchmarks.study import Verdicts
from tests.support.brokers import MockCluster
from tests.support.cases import as_sample, avro, distance_from, read_estimate, simulated
from tests.support.rig import Rig, Service, eventually
from tests.support.scenarios import single_fit

PARTITIONS, NEW_A_ROUND = 4, 1000
QUICK_TAKEOVER = {"session.timeout.ms": 1500, "heartbeat.interval.ms": 150}


class Registry:
    """Reports each case three times as its follow-up grows, and knows what should come of it."""

    def __init__(self, chance: random.Random) -> None:
        self.cases, self.counts, self._chance = {}, Counter(), chance
        self._cohorts: list[list[dict]] = []

    def reports(self) -> list[tuple[str | None, bytes | None]]:
        number, values = len(self._cohorts), []
        new = simulated(NEW_A_ROUND, seed=number)
        self._cohorts.append([case | {"case_id": f"{number}-{case['case_id']}"} for case in new])
        for end, cohort in zip((0.5, 1.5, np.inf), reversed(self._cohorts), strict=False):
            for case in cohort:
                known = case if case["time"] <= end else case | {"time": end, "event": False}
                values.append(self._report(known))
                if self._chance.random() < 0.002:
                    values.append((None, b"faulty"))
                    self.counts["rejected"] += 1
        self._chance.shuffle(values)
        return values

    def _report(self, case: dict) -> tuple[str, bytes | None]:
        key, before = case["case_id"], self.cases.pop(case["case_id"], None)
        if before and self._chance.random() < 0.01:
            self.counts["removed"] += 1
            return key, None
        self.counts["used" if not before else "unchanged" if before == case else "amended"] += 1
        self.cases[key] = case
        return key, avro(case)


@contextmanager
def following(rig: Rig) -> Iterator[list[dict]]:
    """Each estimate, as it comes: this broker keeps only the latest few."""
    estimates, done, consumer = [], threading.Event(), rig.consumer()
    consumer.assign([TopicPartition(rig.output, 0, 0)])

    def follow() -> None:
        while (message := consumer.poll(0.5)) is not None or not done.is_set():
            if message is not None and not message.error():
                estimates.append(read_estimate(message.value()))

    (thread := threading.Thread(target=follow, daemon=True)).start()
    yield estimates
    done.set()
    thread.join()
    consumer.close()


def is_reading(replica: Service) -> bool:
    return bool(re.search(r"consuming +offsets={\d", replica.log))


def counted(rig: Rig) -> int:
    return sum(int(v) for k, v in rig.stored().items() if k.startswith(b"offset:"))


def kill_at_work(rig: Rig, registry: Registry, kills: int, chance: random.Random) -> int:
    """Returns how many of the kills left records waiting."""
    replicas, busy = [rig.start(), rig.start()], 0
    while kills:
        values = registry.reports()
        for replica in replicas:
            replica.until(lambda replica=replica: is_reading(replica))
        before = counted(rig)
        rig.produce(values)
        replicas[0].until(lambda before=before: counted(rig) > before)
        time.sleep(chance.uniform(0, 0.1))
        victims = chance.sample([0, 1], min(kills, chance.choice([1, 2])))
        for victim in victims:
            assert replicas[victim].process.poll() is None, replicas[victim].log
            replicas[victim].kill()
        busy += len(victims) * (counted(rig) < registry.counts.total())
        kills -= len(victims)
        for victim in victims:
            replicas[victim] = rig.start()
    return busy


@click.command(help=__doc__)
@click.option("--kills", default=200, type=click.IntRange(4))
def main(kills: int) -> None:
    chance, began = random.Random(0), time.monotonic()
    registry = Registry(chance)
    sections = {
        "model": {"track_cases": True, "warmup": 1000},
        "batch": {"size": 100, "max_wait_seconds": 0.2},
        "kafka": {"client": QUICK_TAKEOVER},
    }
    with embedded_rig(PARTITIONS, MockCluster(), **sections) as rig:
        rig.starts_afresh = False  # nothing here is timed

        def at_rest() -> dict | None:
            time.sleep(0.5)
            last = estimates[-1]
            stored = read_estimate(rig.services[-1].get("/api/estimate")[1].encode())
            return last if last["exact"] and last["sequence"] == stored["sequence"] else None

        with following(rig) as estimates:
            busy = kill_at_work(rig, registry, kills, chance)
            counts = rig.services[-1].accounted(registry.counts.total())
            estimate = eventually(at_rest)
        letters = [(letter["partition"], letter["offset"]) for letter in rig.dead_letters()]
    sequences = [one["sequence"] for one in estimates]
    fit = single_fit(as_sample(list(registry.cases.values())))
    gap = distance_from(estimate, fit)
    print(f"{kills} kills, {busy} with records waiting, in {time.monotonic() - began:.0f} s")
    print(f"{fit.n_records:,} cases from the records {dict(registry.counts)}")
    print(f"distance from the single fit: {gap:g} SE")
    print(f"estimates sent again: {len(sequences) - len(set(sequences))}")
    print(f"dead letters sent again: {len(letters) - len(set(letters))}")
    verdicts, held = Verdicts(), (estimate["n_records"], estimate["n_events"])
    verdicts.check("most kills met work in hand", busy > kills / 2)
    verdicts.check("exact counts", counts == registry.counts)
    verdicts.check("exactly the final cases", held == (fit.n_records, fit.n_events))
    verdicts.check("within 0.02 SE of their single fit", gap < 0.02)
    everything = set(range(1, estimate["sequence"] + 1))
    verdicts.check("every estimate published", set(sequences) == everything)
    faulty = registry.counts["rejected"]
    verdicts.check("every faulty record has a dead letter", len(set(letters)) == faulty)
    verdicts.finish()


if __name__ == "__main__":
    main()

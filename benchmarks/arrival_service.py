"""The orders of benchmarks.arrival through the tracking service, which is killed in mid-refit."""

import json
import signal
import time

import click
import msgspec
import numpy as np

from benchmarks.servers import embedded_rig
from benchmarks.study import Verdicts, print_table
from tests.support.cases import distance_from
from tests.support.registry import ORDERS, Delivery, Registry
from tests.support.scenarios import single_fit

NAMES = ["age", "male", "regional", "distant"]


def messages(delivery: Delivery) -> list[tuple[None, bytes]]:
    X, times, events = (part.tolist() for part in delivery.known.take(delivery.cases))
    records = (
        {"case_id": case, "time": time, "event": event} | dict(zip(NAMES, x, strict=True))
        for case, x, time, event in zip(delivery.cases.tolist(), X, times, events, strict=True)
    )
    return [(None, msgspec.json.encode(record)) for record in records]


def run(order: str, cases: int) -> tuple[float, float, int, bool]:
    """The worst distance as the last record of a look lands, and at rest; kills; exact counts."""
    registry, held = Registry.simulate(cases, np.random.default_rng(0)), np.zeros(cases, bool)
    model = {"track_cases": True, "covariates": NAMES, "warmup": 5000}
    with embedded_rig(model=model, batch={"size": 1000, "max_wait_seconds": 0.2}) as rig:
        faults = ["after,scan,2", "after,catch_up,3", None]
        service, sent, gaps, exact = rig.start(f"kill,{faults.pop(0)}"), 0, [], True

        def estimate(at_rest: bool) -> dict:
            nonlocal service
            while True:
                if service.process.poll() == -signal.SIGKILL:
                    service = rig.start(faults[0] and f"kill,{faults[0]}")
                    faults.pop(0)
                assert service.process.poll() in (None, -signal.SIGKILL), service.log
                offset, stored = rig.redis.hmget(rig.key, "offset:0", "estimate")
                if int(offset or 0) == sent and (json.loads(stored)["exact"] or not at_rest):
                    return json.loads(stored)
                time.sleep(0.02)

        for deliveries in ORDERS[order](registry):
            for delivery in deliveries:
                held[delivery.cases] = True
            reference = single_fit(delivery.known.take(np.flatnonzero(held)))
            rig.produce(values := [one for delivery in deliveries for one in messages(delivery)])
            sent += len(values)
            looks = estimate(at_rest=False), estimate(at_rest=True)
            gaps.append([distance_from(one, reference, skip_blanks=True) for one in looks])
            counts = reference.n_records, reference.n_events
            exact &= all((one["n_records"], one["n_events"]) == counts for one in looks)
        return *np.max(gaps, axis=0), 2 - len(faults), exact


@click.command(help=__doc__)
@click.option("--cases", default=450_000)
def main(cases: int) -> None:
    found = {order: run(order, cases) for order in ORDERS}
    print_table(
        ["order", "as the last record lands", "at rest", "kills"],
        [[order, f"{a:.2f}", f"{b:.2f}", kills] for order, (a, b, kills, _) in found.items()],
    )
    verdicts, table = Verdicts(), np.array(list(found.values()))
    verdicts.check("within 0.02 SE at rest, at every look", table[:, 1] <= 0.02)
    verdicts.check("exact counts across kills", (table[:, 2] == 2) & (table[:, 3] == 1))
    verdicts.finish()


if __name__ == "__main__":
    main()

"""The consumer's rate with open pages and predictions, against its rate with none."""

import itertools
import json
import random
import re
import statistics
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from http.client import HTTPConnection

import click

from benchmarks.servers import embedded_rig
from benchmarks.study import Verdicts, hardware, print_table
from tests.support.cases import avro, simulated
from tests.support.rig import Rig

FOLLOW_UP_SECONDS = 5  # as in the page's detail.js


class Visitors:
    """Pages that listen and redraw as the real one does, and a steady flow of new profiles."""

    def __init__(self, address: str) -> None:
        self._address, self.done = address, threading.Event()
        self.estimates, self.answered, self.faults = [], [], []

    def page(self) -> None:
        listener = HTTPConnection(self._address, timeout=60)
        asker = HTTPConnection(self._address, timeout=60)
        listener.request("GET", "/api/events")
        follow_up_at = 0.0
        for line in (stream := listener.getresponse()):
            if self.done.is_set():
                break
            if line == b"event: estimate\n":
                self.estimates.append(now := time.monotonic())
                if now < follow_up_at:
                    continue
                follow_up_at = now + FOLLOW_UP_SECONDS - 0.5  # estimates come each second
                seen = re.search(rb'"created_at":(\d+)', stream.readline())[1].decode()
                for x2 in (0, 1):
                    self._ask(asker, f"predict?x1=0.5&x2={x2}&_seen={seen}")
                self._ask(asker, "history")

    def predictions(self, interval: float) -> None:
        asker, start = HTTPConnection(self._address, timeout=60), time.monotonic()
        start += random.uniform(0, interval)
        for number in itertools.count():
            if self.done.wait(start + number * interval - time.monotonic()):
                return
            if self._ask(asker, f"predict?x1={random.random()}&x2=1"):
                self.answered.append(time.monotonic())

    def _ask(self, asker: HTTPConnection, path: str) -> bool:
        asker.request("GET", f"/api/{path}")
        reply = asker.getresponse()
        reply.read()
        self.faults += [reply.status] * (reply.status not in (200, 404))
        return reply.status == 200

    def guarded(self, work: Callable[..., None], *arguments: float) -> None:
        try:
            work(*arguments)
        except Exception as error:
            self.faults += [] if self.done.is_set() else [error]


@contextmanager
def visiting(address: str, pages: int, rate: int) -> Iterator[Visitors]:
    visitors, askers = Visitors(address), 4
    jobs = [[visitors.page]] * pages
    jobs += [[visitors.predictions, askers / rate]] * askers if rate else []
    for job in jobs:
        threading.Thread(target=visitors.guarded, args=job, daemon=True).start()
    yield visitors
    visitors.done.set()


def run_once(rig: Rig, count: int, pages: int, rate: int) -> tuple[float, float, float, int]:
    """A new model reads the whole topic. Rates are taken from a tenth of it to its end."""
    rig.configure(model={"name": f"run{len(rig.services)}"})
    service = rig.start()
    asker = HTTPConnection(service.url.removeprefix("http://"), timeout=60)

    def when_past(records: int) -> tuple[float, int]:
        while True:
            asker.request("GET", "/api/status")
            if (used := sum(json.load(asker.getresponse())["counts"].values())) >= records:
                return time.monotonic(), used
            time.sleep(0.1)

    with visiting(f"{asker.host}:{asker.port}", pages, rate) as visitors:
        (start, first), (end, last) = when_past(count // 10), when_past(count)
    service.stop()
    answered, heard = (
        sum(start <= moment <= end for moment in moments) / (end - start)
        for moments in (visitors.answered, visitors.estimates)
    )
    return (last - first) / (end - start), answered, heard, len(visitors.faults)


@click.command(help=__doc__)
@click.option("--records", default=1_500_000)
@click.option("--runs", default=7)
@click.option("--pages", default=50)
@click.option("--predictions", default=20, help="A second, besides those of the pages.")
def main(records: int, runs: int, pages: int, predictions: int) -> None:
    print(hardware())
    values = list(map(avro, simulated(min(records, 200_000))))
    loads = {"alone": (0, 0), "visited": (pages, predictions)}
    results = {name: [] for name in loads}
    with embedded_rig(batch={"max_wait_seconds": 0.2}) as rig:
        rig.produce(itertools.islice(itertools.cycle(values), records))
        for _, (name, load) in itertools.product(range(runs), loads.items()):
            results[name].append(run_once(rig, records, *load))
    medians = {k: list(map(statistics.median, zip(*v, strict=True))) for k, v in results.items()}
    print_table(
        ["service", "records", "predictions", "estimates heard"],
        [[name, *(f"{rate:,.0f}/s" for rate in rates[:3])] for name, rates in medians.items()],
    )
    # A shared machine's speed drifts, so each run is set against the one just before it.
    pairs = zip(results["alone"], results["visited"], strict=True)
    kept = statistics.median(visited[0] / alone[0] for alone, visited in pairs)
    _, answered, heard, _ = medians["visited"]
    print(f"the consumer keeps {kept:.0%} of its rate")
    verdicts = Verdicts()
    verdicts.check("it keeps 80%", kept >= 0.8)
    verdicts.check("the predictions were answered", answered >= 0.9 * predictions)
    verdicts.check("the pages followed", heard >= 0.5 * pages)
    verdicts.check("no request failed", not any(run[3] for run in results["visited"]))
    verdicts.finish()


if __name__ == "__main__":
    main()

"""The service's time, memory and state along a long stream, and the library's for large models."""

import time

import click
import numpy as np

from benchmarks.servers import embedded_rig
from benchmarks.study import Verdicts, hardware, print_table
from survstream import OnlineCQR
from tests.support.cases import avro, simulated
from tests.support.scenarios import NORMAL

STRETCH = 100_000
SIZES = [(4, 50), (4, 99), (10, 50), (10, 99), (30, 50), (30, 99)]


def along_the_stream(records: int) -> list[list[float]]:
    """At each power of ten, the mean over the latest stretch. Its records are sent repeatedly."""
    values, rows = list(map(avro, simulated(STRETCH))), []
    with embedded_rig() as rig:
        service = rig.start().ready()
        for sent in range(STRETCH, records + 1, STRETCH):
            before = service.metric("process_cpu_seconds_total")
            rig.produce(values)
            service.accounted(sent)
            if np.log10(sent).is_integer():
                seconds = service.metric("process_cpu_seconds_total") - before
                memory = service.metric("process_resident_memory_bytes") / 1e6
                rows.append(
                    [sent, 10 * seconds, memory, service.metric("survstream_state_bytes") / 1e3]
                )
    return rows


def for_size(terms: int, levels: int) -> list[object]:
    random, model = np.random.default_rng(0), OnlineCQR(np.arange(1, levels + 1) / 2 / levels)
    X = np.column_stack([NORMAL.covariates(40_000, random), random.random((40_000, terms - 3))])
    seconds = []
    for batch in NORMAL.censor(X, NORMAL.event_times(X, random), random).batches(1000):
        start = time.perf_counter()
        model.update(*batch).estimate().bands()
        seconds.append(time.perf_counter() - start)
    size = sum(values.nbytes for values in model._state.arrays().values())
    return [terms, levels, f"{1000 * np.median(seconds[10:]):.1f} ms", f"{size / 1e3:,.0f} kB"]


@click.command(help=__doc__)
@click.option("--records", default=10_000_000)
def main(records: int) -> None:
    print(hardware(), end="\n\n")
    print_table(["terms", "levels", "a batch", "sums"], [for_size(*size) for size in SIZES])
    rows = along_the_stream(records)
    print_table(
        ["records", "CPU for a batch", "resident memory", "state"],
        [[f"{n:,}", f"{ms:.1f} ms", f"{mb:.0f} MB", f"{kb:.1f} kB"] for n, ms, mb, kb in rows],
    )
    verdicts = Verdicts()
    verdicts.check("none grows by over 15%", np.divide(rows[-1], rows[0])[1:] <= 1.15)
    verdicts.finish()


if __name__ == "__main__":
    main()

"""The whole `fit` and `publish` commands on the SEER-style example, against read.csv and crq."""

import compileall
import gzip
import statistics
import subprocess
import tempfile
import time
from pathlib import Path

import click
from confluent_kafka import Producer

from benchmarks.commands import Cost, bytes_each, cost_of
from benchmarks.servers import embedded_rig
from benchmarks.study import Verdicts, hardware, print_table
from tests.support.cases import ROOT

EXAMPLE = ROOT / "examples" / "seer"
MOST_BYTES = 200  # of peak memory for each further row, at 5 terms
# The example's model. Only reading and fitting are timed, and not R's own start-up.
IN_R = """
suppressMessages({ library(quantreg); library(survival) })
cat("\\n", system.time({
  d <- read.csv(commandArgs(trailingOnly = TRUE)[1], na.strings = "Unknown")
  d$age <- (as.numeric(substr(d$Age, 1, 2)) - 68) / 10
  d$time <- d$Survival.months + runif(nrow(d))
  crq(Surv(log(time), Vital.status == "Dead") ~ Surgery + age + Sex, data = na.omit(d),
      method = "PengHuang", grid = 0:50 / 100)
})[["elapsed"]], "\\n")
"""


def write_export(path: Path, copies: int) -> int:
    """Each copy of the example has ids of its own. Gives the number of rows."""
    header, *rows = gzip.decompress((EXAMPLE / "colon_simulated.csv.gz").read_bytes()).splitlines()
    with path.open("wb") as file:
        file.write(header + b"\n")
        for copy in range(copies):
            file.writelines(b'"%d%s\n' % (copy + 1, row[1:]) for row in rows)
    return copies * len(rows)


def command(*words: object, **environment: str) -> Cost:
    return cost_of(*words, "-c", EXAMPLE / "colon.toml", **environment)


def further_bytes(folder: Path) -> float:
    """Of `fit`'s peak memory for each row from 0.5 to 2 million, with the year as a fifth term."""
    config, file, found = folder / "five.toml", folder / "rows.csv", []
    model = (EXAMPLE / "colon.toml").read_text().split("[model.profiles]")[0]
    config.write_text(model + 'year = { field = "Year of diagnosis", centre = 2010, scale = 10 }')
    for copies in (32, 128):
        found += write_export(file, copies), cost_of("fit", file, "-c", config).megabytes
    return bytes_each(*found)


def median(runs: int, *words: object) -> Cost:
    return Cost(*map(statistics.median, zip(*(command(*words) for _ in range(runs)), strict=True)))


def published(file: Path, with_bare_loop: bool) -> tuple[Cost, float | None]:
    """With the seconds that a loop takes only to produce the same messages."""
    with embedded_rig() as rig:
        cost = command(
            "publish",
            file,
            SURVSTREAM_KAFKA__BOOTSTRAP_SERVERS=rig.client["bootstrap.servers"],
            SURVSTREAM_KAFKA__INPUT_TOPIC=rig.input,
        )
        if not with_bare_loop:
            return cost, None
        pairs = [(message.value(), message.key()) for message in rig.read(rig.input)]
        producer = Producer(rig.client | {"enable.idempotence": True})
        began = time.perf_counter()
        for start in range(0, len(pairs), 50_000):
            for value, key in pairs[start : start + 50_000]:
                producer.produce(rig.dead, value, key)
            producer.flush()
        return cost, time.perf_counter() - began


def r_seconds(file: Path) -> float:
    script = file.with_suffix(".R")
    script.write_text(IN_R)
    for _ in range(3):  # crq can abort with a corrupt heap
        done = subprocess.run(["Rscript", script, file], capture_output=True, text=True)
        if done.returncode == 0:
            return float(done.stdout.split()[-1])
    raise click.ClickException(f"R failed: {done.stderr}")


@click.command(help=__doc__)
@click.option("--copies", default=28, help="Of the example's 16,000 rows.")
@click.option("--runs", default=3)
def main(copies: int, runs: int) -> None:
    with tempfile.TemporaryDirectory() as folder:
        small, large = Path(folder, "small.csv"), Path(folder, "large.csv")
        rows, more = write_export(small, copies), write_export(large, 10 * copies)
        compileall.compile_dir(ROOT / "service", quiet=1)  # as an installation does
        command("fit", small)  # compiles the kernels, if nothing has yet
        fit, longer = median(runs, "fit", small), command("fit", large)
        per_row = further_bytes(Path(folder))
        streamed, peer = median(runs, "fit", "--stream", small), r_seconds(small)
        (publish, bare), (publish_more, _) = published(small, True), published(large, False)
    print(hardware(), end="\n\n")
    jobs = [("fit", rows, fit), ("fit", more, longer), ("fit --stream", rows, streamed)]
    jobs += [("publish", rows, publish), ("publish", more, publish_more)]
    print_table(
        ["command", "rows", "time", "peak memory"],
        [[name, f"{n:,}", f"{c.seconds:.2f} s", f"{c.megabytes:,.0f} MB"] for name, n, c in jobs],
    )
    print(f"R's read.csv and crq: {peer:.1f} s, {peer / fit.seconds:.1f} times as long as fit")
    print(f"fit takes {per_row:.0f} bytes for each further row, at 5 terms")
    print(f"only producing the {rows:,} messages: {bare:.2f} s\n")
    verdicts = Verdicts()
    verdicts.check("fit is at least 8 times faster than R", peer >= 8 * fit.seconds)
    verdicts.check(f"a further row takes at most {MOST_BYTES} bytes", per_row <= MOST_BYTES)
    for name, one, ten in [("fit", fit, longer), ("publish", publish, publish_more)]:
        is_linear = ten.seconds <= 10 * one.seconds
        verdicts.check(f"{name}: ten times the rows take at most ten times as long", is_linear)
    verdicts.finish()


if __name__ == "__main__":
    main()

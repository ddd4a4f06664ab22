"""The warnings that sound data draw: R's survival data sets, the examples, and simulations."""

import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click
import numpy as np
import pandas as pd

from benchmarks.study import Verdicts, print_table
from survstream.files.intake import Source, take_in
from survstream.records.mapping import Mapper
from survstream.records.spec import ModelSpec
from survstream.records.spec.file import FileOptions
from survstream.settings import load_settings
from tests.support.cases import ROOT

# Each data set with times to an event: its time, its event, and the columns that are no
# covariates, being ids or known only later. Every other column is one. `entry:time` is an interval.
OF_R = """
aml time status
bladder stop event id enum
bladder1 start:stop status>0 id recur rtumor rsize enum
bladder2 start:stop event id enum
capacitor time status fail
cgd tstart:tstop status id random enum
cgd0 pmin(futime,etime1,na.rm=TRUE) !is.na(etime1) id random futime etime.
colon time status id study
diabetic time status id
flchain futime death chapter
gbsg rfstime status pid
genfan hours status
heart start:stop event id
ifluid time time>0
imotor time status
jasa futime fustat .*dt tx.date fu.date wait.time mismatch hla.a2 mscore reject
jasa1 start:stop event id
kidney time status id
lung time status==2
mgus futime death id pcdx pctime
mgus1 start:stop status id pcdx event enum
mgus2 futime death id ptime pstat
mgus2 ptime pstat id futime death
myeloid futime death id txtime crtime rltime
myeloma entry:futime death id
nafld1 futime status id case.id
nwtco edrel rel seqno
ovarian futime fustat
pbc time status==2 id
pbcseq day:futime status==2 id
rats time status litter
rats2 time1:time2 status id obs
retinopathy futime status id
rhDNase pmin(end.dt-entry.dt,ivstart,na.rm=TRUE) !is.na(ivstart) id .*dt iv.*
rotterdam dtime death pid rtime recur
rotterdam rtime recur pid dtime death
stanford2 time status id
transplant futime event=="ltx" event
udca last.dt-entry.dt !is.na(death.dt) id .*dt
udca1 futime status id
udca2 futime status id
valveSeat time status id
veteran time status
"""
EXPORT = """
library(survival)
for (words in strsplit(trimws(readLines("stdin")), " ")) {
  d <- get(words[1])
  parts <- lapply(c(rev(strsplit(words[2], ":")[[1]]), words[3]), str2lang)
  own <- c(unlist(lapply(parts, all.vars)), words[-(1:3)])
  out <- d[!grepl(paste0("^(", paste(own, collapse = "|"), ")$"), names(d))]
  outcome <- lapply(parts, function(part) as.numeric(eval(part, d)))
  out[c(c("time", "entry")[seq_along(parts[-1])], "event")] <- outcome
  out <- out[out$time >= 0 & (if (is.null(out$entry)) TRUE else out$time > out$entry), ]
  write.csv(out, paste0(words[1], "-", words[2], ".csv"), row.names = FALSE, na = "")
}
"""
Job = tuple[ModelSpec, Path]


def of_r(folder: Path) -> Iterator[Job]:
    (script := folder / "export.R").write_text(EXPORT)
    subprocess.run(["Rscript", script], input=OF_R.lstrip(), text=True, cwd=folder, check=True)
    for file in sorted(folder.glob("*.csv")):
        frame = pd.read_csv(file)
        covariates = {
            name: {} if own.dtype.kind in "if" else {"levels": sorted(set(own.dropna().map(str)))}
            for name, own in frame.items()
            if name not in ("time", "entry", "event")
        }
        model: dict[str, Any] = {"time": {"field": "time", "resolution": 1e-3}, "event": "event"}
        model |= {"entry": "entry"} if "entry" in frame else {}
        yield ModelSpec(name="m", covariates=covariates, **model), file


def simulated(file: Path, seed: int) -> Job:
    """A registry's export of 50 to 20,000 cases, with a few values missing at random."""
    random = np.random.default_rng(seed)
    n = round(50 * 400 ** random.random())
    age, stage = random.normal(68, 12, n).clip(15, 104).round(), random.integers(1, 5, n)
    found = np.datetime64("2005-01-01") + random.integers(0, 5000, n)
    life = random.weibull(random.uniform(0.7, 1.5), n) * np.exp(10 - 0.7 * stage - age / 100)
    died, closed = found + life.astype(int), np.datetime64("2021-12-31")
    lost = np.minimum(found + random.exponential(30_000, n).astype(int), closed)
    dead = died <= lost
    covariates = {
        "age": age,
        "size": np.ceil(random.lognormal(3, 0.7, n)),
        "nodes": random.negative_binomial(0.5, 0.2, n),
        "marker": random.lognormal(2, 1.3, n).round(1),
        "stage": stage,
    }
    frame = pd.DataFrame(covariates | {"dead": dead * 1}).astype(object)
    frame = frame.mask(random.random(frame.shape) < 0.02)
    frame["found"], frame["died"] = found, np.where(dead, died.astype(str), "")
    frame["seen"] = np.minimum(died, lost)
    frame.to_csv(file, index=False)
    terms = {name: {} for name in covariates} | {"stage": {"levels": ["1", "2", "3", "4"]}}
    time = {"start": "found", "end": ["died", "seen"]}
    event = {"field": "dead", "event": [1], "censored": [0], "missing": [""]}
    return ModelSpec(name="m", time=time, event=event, covariates=terms), file


def warnings_of(spec: ModelSpec, file: Path) -> list[str]:
    source = Source(file, FileOptions(), seed=None, streams=False)
    return take_in(source, Mapper(spec), lambda _: None).census.warnings


def _count(results: list[tuple[str, list[str]]], is_leaning: bool) -> int:
    """Losses that lean are counted apart: real data have them, and a test finds some by chance."""
    return sum(any(("lean to one" in one) == is_leaning for one in own) for _, own in results)


@click.command(help=f"{__doc__} It needs R.")
@click.option("--cohorts", default=300, help="To simulate.")
def main(cohorts: int) -> None:
    examples = [
        (load_settings(config).model, next(config.parent.glob(f"{config.stem}*.csv*")))
        for config in sorted(ROOT.glob("examples/*/*.toml"))
    ]
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        kinds = {
            "R's survival package": of_r(folder),
            "the examples": examples,
            "simulated": (simulated(folder / f"{seed}.csv", seed) for seed in range(cohorts)),
        }
        found = {
            kind: [(job[1].stem, warnings_of(*job)) for job in jobs] for kind, jobs in kinds.items()
        }
    for results in found.values():
        print(*(f"{name}: {one}\n" for name, own in results for one in own), sep="", end="")
    rows = [
        [kind, len(results), *(_count(results, is_leaning) for is_leaning in (True, False))]
        for kind, results in found.items()
    ]
    print_table(["data", "files", "with losses that lean", "with any other warning"], rows)
    verdicts = Verdicts()
    for kind, *_, others in rows:
        verdicts.check(f"{kind}: no other warning", not others)
    verdicts.finish()


if __name__ == "__main__":
    main()

"""Regression on net survival against known truths. Name some parts, or none for all of them."""

import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import click
import numpy as np

from benchmarks.study import Verdicts, hardware, print_table, replicate, span
from survstream import OnlineCQR, SurvivalTable
from survstream.stats.answers.fit import Fit
from tests.support.net_survival import RATES, Cohort, life_table, part
from tests.support.scenarios import TAUS, Random

Cases = dict[str, np.ndarray]
Draw = Callable[[int, Random], Cases]
TABLE, LEVELS = life_table(), [9, 19, 29, 39, 49]
COHORTS = {"age in the model": Cohort(), "age left out": Cohort(with_age=False)}
SIZES = (20_000, 100_000, 500_000)


def new_model(**options: Any) -> OnlineCQR:
    return OnlineCQR(TAUS, **{"life_table": TABLE, "unit": "years", "checks": False} | options)


def fitted(cases: Cases, batch: int | None = None, **options: Any) -> Fit:
    model, n = new_model(**options), len(cases["time"])
    for start in range(0, n, batch or n):
        model.update(**part(cases, slice(start, start + (batch or n))))
    return model.estimate()


def ordinary(cases: Cases) -> Fit:
    model = OnlineCQR(TAUS, checks=False)
    return model.update(cases["X"], cases["time"], cases["event"]).estimate()


def figures(fit: Fit) -> np.ndarray:
    return np.array([fit.beta, fit.se, fit.lower, fit.upper])


def judged(runs: np.ndarray, truth: np.ndarray) -> tuple[list[str], float]:
    """A table's cells for what was published at five levels, and the coverage among them."""
    (beta, se, lower, upper), truth = runs[:, :, LEVELS].swapaxes(0, 1), truth[LEVELS]
    shown = ~np.isnan(beta)
    coverage = ((lower <= truth) & (truth <= upper))[shown].mean()
    beta, se, truth = (part[..., shown.mean(axis=0) > 0.9] for part in (beta, se, truth))
    sd = np.nanstd(beta, axis=0, ddof=1)
    bias, ratio = abs(np.nanmean(beta, axis=0) - truth) / sd, np.nanmean(se, axis=0) / sd
    return [f"{shown.mean():.3f}", f"{bias.max():.2f}", span(ratio, 2), f"{coverage:.3f}"], coverage


JUDGED = ["published", "largest bias / SD", "SE / SD", "coverage"]


def single_fit(draw: Draw, random: Random) -> np.ndarray:
    return figures(fitted(draw(5_000, random)))


def single(replications: int, verdicts: Verdicts) -> None:
    draws = {name: (cohort, cohort.sample) for name, cohort in COHORTS.items()}
    draws["period analysis"] = Cohort(), Cohort().period
    draws["sampling weights"] = Cohort(), Cohort().case_cohort
    found = {
        name: judged(replicate(partial(single_fit, draw), replications, name), cohort.truth(TAUS))
        for name, (cohort, draw) in draws.items()
    }
    print_table(["5,000 cases", *JUDGED], [[name, *cells] for name, (cells, _) in found.items()])
    verdicts.check("coverage of 0.93 to 0.97", [abs(c - 0.95) <= 0.02 for _, c in found.values()])


def one_stream(cohort: Cohort, random: Random) -> np.ndarray:
    cases, model, looks = cohort.sample(SIZES[-1], random), new_model(), []
    for end in range(2_000, SIZES[-1] + 1, 2_000):
        model.update(**part(cases, slice(end - 2_000, end)))
        looks += [figures(model.estimate())] if end in SIZES else []
    return np.array(looks)


def stream(replications: int, verdicts: Verdicts) -> None:
    rows, met = [], []
    for name, cohort in COHORTS.items():
        runs = replicate(partial(one_stream, cohort), replications // 8, name)
        for size, looks in zip(SIZES, runs.swapaxes(0, 1), strict=True):
            cells, coverage = judged(looks, cohort.truth(TAUS))
            rows.append([name, f"{size:,}", *cells])
            met.append(abs(coverage - 0.95) <= 0.02)
    print_table(["in batches of 2,000", "cases", *JUDGED], rows)
    verdicts.check("coverage of 0.93 to 0.97 along a stream", met)


def gaps(cohort: Cohort, n: int, random: Random) -> list[float]:
    """From the single fit, in SE: a stream's root mean square, and the most with the rows kept."""
    cases = cohort.sample(n, random)
    exact, streamed = fitted(cases), fitted(cases, 1_000)
    kept = fitted(part(cases, slice(8_000)), 1_000, keep_records=True)
    at_rest = abs(kept.beta - fitted(part(cases, slice(8_000))).beta) / kept.se
    return [np.nanmean(((streamed.beta - exact.beta) / exact.se) ** 2) ** 0.5, np.nanmax(at_rest)]


def agreement(replications: int, verdicts: Verdicts) -> None:
    cohorts = COHORTS | {"with cure": Cohort(fatal=(0.25, 0.8))}
    found = {
        (name, f"{n:,}"): replicate(partial(gaps, cohort, n), max(replications // 80, 2), name)
        for name, cohort in cohorts.items()
        for n in SIZES[:2]
    }
    print_table(
        ["in batches of 1,000", "cases", "SE from the single fit"],
        [[*key, span(runs[:, 0], 2)] for key, runs in found.items()],
    )
    streamed, at_rest = np.concatenate(list(found.values())).T
    verdicts.check("a stream is within 0.35 SE of the single fit", streamed <= 0.35)
    verdicts.check("and equal to it with the records kept", at_rest == 0)


def past_plateau(cohort: Cohort, n: int, batch: int, random: Random) -> list[float]:
    """Whether anything is published that does not exist, the top level, and the coverage."""
    fit, truth = fitted(cohort.sample(n, random), batch), cohort.truth(TAUS)
    shown, exists = ~np.isnan(fit.beta[:, :2]), np.isfinite(truth[:, :2])
    early = ~np.isnan(fit.predict([0, 0, 0], extrapolate=True).time)
    late = fit.predict([1, 0, 0])
    true_late = cohort.late_quantiles(TAUS)
    covered = ((late.lower <= true_late) & (true_late <= late.upper)).sum()
    wrong = (shown & ~exists).any() or (early & ~exists[:, 0]).any()
    return [wrong, early.sum() / 100, (~np.isnan(late.time)).sum(), covered]


def plateau(replications: int, verdicts: Verdicts) -> None:
    rows, wrongs = [], []
    for name, fatal in {"75% cured": (0.25, 0.8), "no excess deaths": (0.0, 0.8)}.items():
        for n, batch, share in [(1_000, 1_000, 2), (5_000, 5_000, 4), (50_000, 1_000, 20)]:
            run = partial(past_plateau, Cohort(fatal=fatal), n, batch)
            wrong, top, shown, covered = replicate(run, max(replications // share, 2), name).T
            coverage = f"{covered.sum() / shown.sum():.3f}" if shown.any() else "-"
            other = f"{shown.mean() / 100:.2f}", coverage
            size = f"{n:,}" + " streamed" * (batch < n)
            rows.append(
                [name, size, f"{wrong.sum():.0f} of {len(wrong)}", f"{top.mean():.2f}", *other]
            )
            wrongs.append(wrong.sum())
    header = ["runs that publish past it", "its top level", "the late stage's", "and its coverage"]
    print_table(["the early stage", "cases", *header], rows)
    verdicts.check("nothing is published past a plateau", np.array(wrongs) == 0)


def identities(_: int, verdicts: Verdicts) -> None:
    cases, at = Cohort(with_age=False).sample(20_000, np.random.default_rng(0)), [0.5, 1, 2, 3, 4]
    (late, male), people = cases["X"].T, {name: cases[name] for name in ("age", "sex", "date")}
    fit, gap = fitted(cases | {"X": np.column_stack([late, male, late * male])}), []
    for a, b in np.ndindex(2, 2):
        own = (late == a) & (male == b)
        table = SurvivalTable(at, "years", TABLE)
        table.update(cases["time"][own], cases["event"][own], **part(people, own))
        net = [row["estimate"] for row in table.estimate().rows if row["measure"] == "net"]
        gap.append(abs(fit.survival([a, b, a * b], at).probability - net))
    verdicts.check(
        f"a saturated model is within 0.005 of the table: {np.nanmax(gap):.4f}",
        np.nanmax(gap) <= 0.005,
    )
    zeros, plain = fitted(cases, life_table=life_table(0 * RATES), horizon=20), ordinary(cases)
    beta, se = np.nanmax(abs(zeros.beta - plain.beta)), np.nanmax(abs(zeros.se / plain.se - 1))
    verdicts.check(
        f"a life table of zeros gives the ordinary fit: beta within {beta:.1g}, SE {se:.1g}",
        max(beta, se) < 1e-6,
    )


def speed(_: int, verdicts: Verdicts) -> None:
    def seconds(fit: Callable[[Cases], Fit], cases: Cases) -> float:
        start = time.perf_counter()
        fit(cases)
        return time.perf_counter() - start

    rows, ratios = [], []
    for n in (5_000, 50_000, 500_000):
        cases = Cohort().sample(n, np.random.default_rng(0))
        plain, net = np.min([[seconds(f, cases) for f in (ordinary, fitted)] for _ in range(5)], 0)
        rows.append([f"{n:,}", f"{plain:.3f}", f"{net:.3f}", f"{net / plain:.1f}"])
        ratios.append(net / plain)
    print(hardware())
    print_table(["cases", "ordinary fit (s)", "net (s)", "ratio"], rows)
    verdicts.check("a single fit takes at most five times as long", np.array(ratios) <= 5)


PARTS = {one.__name__: one for one in (single, stream, agreement, plateau, identities, speed)}


@click.command(help=__doc__)
@click.argument("parts", nargs=-1, type=click.Choice(list(PARTS)))
@click.option("--replications", default=400, help="Of single fits; long streams take fewer.")
def main(parts: tuple[str, ...], replications: int) -> None:
    warnings.simplefilter("ignore")
    verdicts = Verdicts()
    for name in parts or PARTS:
        PARTS[name](replications, verdicts)
    verdicts.finish()


if __name__ == "__main__":
    main()

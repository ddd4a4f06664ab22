"""`survstream state show`. Its counts of cases are those that have passed the gate."""

import json
from collections.abc import Iterable
from typing import Any

import msgspec

from survstream.errors import StateError
from survstream.model.message import Message, stratum_name
from survstream.model.release import Release
from survstream.records.reading.strata import name_of
from survstream.state.codec import Fields, is_estimate, offsets
from survstream.state.snapshot import Progress, State
from survstream.state.store import Store


def summarise(store: Store, fields: Fields, tracked: int, stratum: str | None) -> dict[str, Any]:
    """Works on another model's state too, so that one can see whose it is."""
    progress, is_gated = msgspec.json.decode(fields["progress"], type=Progress), store.rules
    try:
        state, problem = store.load().state, None
    except StateError as error:
        state, problem = None, str(error)
    if state:
        held = _of_own(state, stratum)
    else:
        stored = [json.loads(one) for name, one in fields.items() if one and is_estimate(name)]
        held = _totals([] if is_gated else stored) | {"counts": {} if is_gated else progress.counts}
    return {
        "model": store.name,
        "format": int(fields["format"]),
        "fingerprint": fields["fingerprint"].decode(),
        "problem": problem,
        "sequence": progress.sequence,
        **held,
        "topic": progress.topic,
        "offsets": dict(sorted(offsets(fields).items())),
        "skipped_offsets": progress.skipped,
        "tracked_cases": None if is_gated else tracked,
        "bytes": None if is_gated else sum(map(len, fields.values())),
        "definition": json.loads(fields["definition"]),
    }


def warnings_of(releases: Iterable[Release]) -> list[str]:
    """A message of format 1 has none, but its sums may call for one."""
    found = []
    for release in releases:
        stated, name = release.message.get("warnings"), stratum_name(release.message)
        warnings = release.fit.warnings if stated is None else stated
        found += [f"{name}: {warning}" if name else warning for warning in warnings]
    return found


def _of_own(state: State, stratum: str | None) -> dict[str, Any]:
    model = state.model
    if stratum is None:
        releases, refit_due = list(model.releases.values()), model.exactness.refit_due
        named = {
            name_of(s.ledger.values): s.release for s in model.strata.values() if s.ledger.values
        }
        strata = {k: _totals([r.message]) if r else "withheld" for k, r in sorted(named.items())}
        own: dict[str, Any] = {"strata": strata} if strata else {}
    else:
        releases = [model.find(stratum)]
        refit_due = model.strata[model.code_named(stratum)].exactness.refit_due
        own = {key: releases[0].message[key] for key in ("sequence", "stratum")}
    return {
        **_totals([release.message for release in releases]),
        "refit_due": refit_due,
        "warnings": warnings_of(releases),
        "counts": state.counts,
        **own,
    }


def _totals(messages: list[Message]) -> dict[str, Any]:
    counts = {key: sum(one[key] for one in messages) for key in ("n_records", "n_events")}
    return counts | {"exact": all(one.get("exact") for one in messages)}

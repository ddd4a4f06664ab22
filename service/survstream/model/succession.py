"""Releases a model's estimates as successors of those that subscribers have already seen.

A stratum goes on under its published key and sequence, the release rules hold across a rebuild,
and a key whose stratum is gone is retracted. See docs/strata.md.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial

import msgspec

from survstream.model.message import Message, key_of
from survstream.model.model import Model
from survstream.model.published import Published
from survstream.model.release import Stratum
from survstream.records.outcomes import Outcome
from survstream.stats.rows import Change


@dataclass
class Succession:
    """For one release, after which `published` and `retractions` are what the state must keep."""

    published: dict[str, Published]  # by key
    counts: Mapping[str, int]
    is_replaying: bool  # whether the input has yet to be read as far as it went at the rebuild
    retractions: tuple[bytes, ...] = ()

    def release(self, before: Model, model: Model, changes: Mapping[float, Change | None]) -> Model:
        """`model` is what those changes have made of `before`."""
        model = self._continuing(model.without_empty_strata())
        for code in before.releases.keys() - model.strata.keys():
            message = before.releases[code].message
            if message["n_records"] and (key := key_of(message)) not in self.published:
                self._retract(model, key, Published.of(message, model.spec.by))
        if not self.published:
            return model.release(self.counts, changes)

        held = self._held_back(model, changes)
        model = model.release(self.counts, changes, held)
        for key, one in list(self.published.items()):
            stratum = model.strata.get(code := -1 if one.code is None else one.code)
            if not stratum or _key(model, stratum) != key:
                is_gone = True
            elif stratum.release is not before.releases.get(code):
                del self.published[key]
                continue
            else:
                estimator = stratum.statistics.estimator
                is_gone = not model.gate.admits(estimator.n_records, estimator.n_events)
            if is_gone and not (one.is_retracted or self.is_replaying):
                self._retract(model, key, one)
        retracted = [key for key, one in self.published.items() if one.is_retracted]
        for key in retracted[: -model.spec.max_strata]:
            del self.published[key]
        return model

    def _continuing(self, model: Model) -> Model:
        """Of two spellings, the one that was published last goes on."""
        strata = dict(model.strata)
        for one in sorted(self.published.values(), key=lambda one: one.created_at):
            if one.code is None or not (stratum := strata.get(one.code)):
                continue
            ledger = msgspec.structs.replace(
                stratum.ledger,
                values=stratum.ledger.values if stratum.release else tuple(one.stratum.values()),
                sequence=max(stratum.ledger.sequence, one.sequence),
            )
            if ledger != stratum.ledger:
                strata[one.code] = replace(stratum, ledger=ledger)
        return replace(model, strata=strata) if self.published else model

    def _held_back(self, model: Model, changes: Mapping[float, Change | None]) -> set[float]:
        """The strata whose next estimate would differ from the published one in too few cases."""
        if not (rules := model.gate.rules):
            return set()
        was_amended = any(self.counts.get(one) for one in (Outcome.AMENDED, Outcome.REMOVED))
        return {
            one.code
            for one in self.published.values()
            if one.code is not None
            and model.is_judged(one.code, changes)
            and not _has_later_release(model.strata[one.code], one)
            and not one.may_be_followed_by(
                model.estimator(one.code),
                partial(_estimate, model, model.strata[one.code]),
                rules.min_new_cases,
                self.is_replaying,
                was_amended,
            )
        }

    def _retract(self, model: Model, key: str, one: Published) -> None:
        one = msgspec.structs.replace(one, sequence=one.sequence + 1, is_retracted=True)
        message = model.retraction(one.stratum, one.sequence, self.counts)
        self.retractions += (msgspec.json.encode(message | {"key": key}),)
        self.published.pop(key, None)  # so that they stand in the order of their retraction
        self.published[key] = one


def _key(model: Model, stratum: Stratum) -> str:
    values = dict(zip(model.spec.by, stratum.ledger.values, strict=True))
    return key_of({"model": model.spec.name, "stratum": values})


def _estimate(model: Model, stratum: Stratum) -> Message:
    fit = model.gate.screen(stratum.statistics.estimator.estimate())
    return model.describe(stratum, fit, 0, {}, None)


def _has_later_release(stratum: Stratum, one: Published) -> bool:
    return bool(stratum.release and (stratum.release.message["created_at"] or 0) >= one.created_at)

"""Commits batches of records to Redis as the worker does, with no broker and no process."""

from collections import Counter
from dataclasses import replace
from functools import partial

import msgspec

from survstream.model.register import Register
from survstream.model.versions import Stamps, stamps_of
from survstream.records.columnar.columns import RecordFields
from survstream.records.mapping import Mapper
from survstream.state.snapshot import Progress, State
from survstream.state.store import Store, Write


class Writer:
    def __init__(self, settings):
        self.store, self._mapper = Store(settings), Mapper(settings.model)
        if (snapshot := self.store.load()).state is None:
            progress = self.store.tracking.with_key(Progress(settings.kafka.input_topic))
            self.write(snapshot, State(self.store.empty, progress, {}))

    def write(self, snapshot, state, cases=None):
        return self.store.write(snapshot, Write(state, cases=cases))

    def keys_of(self, ids):
        return self.store.tracking.hashed(ids, self.store.latest.state.progress)

    def send(self, records, partition=0, timestamp=0):
        """Returns the settlement."""
        store, reports = self.store, self._mapper.read_columns(RecordFields(records), None)
        state, cases = (snapshot := store.load()).state, None
        if store.tracking.enabled:
            stored = partial(store.tracking.form(state.progress).read, store.connection)
            register = Register([reports], self.keys_of, stored)
            stamps = Stamps(stamps_of(reports, timestamp, partition), register.stamps_of(0))
            settled = state.model.settle(reports, register.rows_of(0), stamps)
            register.enter(0, settled)
            cases = register.changed()
        else:
            settled = state.model.settle(reports)
        counts = Counter(state.progress.counts) + Counter(
            {str(k): n for k, n in settled.outcomes.items()}
        )
        state = replace(
            state, progress=msgspec.structs.replace(state.progress, counts=dict(counts))
        )
        update = state.model.prepare(settled.change, reports.strata)
        state = state.releasing(state.model.apply(update), update.changes)
        assert self.write(snapshot, state, cases)
        return settled

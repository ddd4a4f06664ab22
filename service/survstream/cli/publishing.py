"""`survstream publish`."""

from contextlib import closing
from typing import Any

import click

from survstream.cli.progress import print_census, progress, read_file
from survstream.errors import SurvstreamError, Unavailable
from survstream.files.intake import Source
from survstream.files.spool import Spool
from survstream.kafka.cluster import Cluster
from survstream.kafka.sender import Sender
from survstream.records.columnar import arrow
from survstream.records.mapping import Mapper
from survstream.settings import Settings
from survstream.stats.ties import TIED_TIMES, are_tied
from survstream.wire.columns_out import CaseColumns
from survstream.wire.encoding import encoder
from survstream.wire.registry_client import schema_registry_of

_AT_ONCE = 50_000


def publish_file(settings: Settings, source: Source) -> None:
    kafka, sent = settings.kafka, 0
    sender = Sender(settings, kafka.input_topic, "kafka")
    encode = CaseColumns.as_json if kafka.input_format == "json" else CaseColumns.as_avro
    with closing(Spool()) as spool:
        intake = read_file(source, Mapper(settings.model), lambda cases: spool.add(encode(cases)))
        Cluster(settings).ensure_topics({kafka.input_topic: kafka.partitions})
        order, frame = intake.order(source.seed), _frame(settings)
        with progress("Sending", len(order)) as advance:
            for start in range(0, len(order), _AT_ONCE):
                some = order[start : start + _AT_ONCE]
                values = arrow.joined(frame, spool.take(intake.positions[some]))
                # The id as the key keeps a case's reports in one partition, in their order.
                keys = arrow.take(intake.reports.ids, some)
                try:
                    sender.send_pairs(keys.to_pylist(), values.to_pylist())
                except Unavailable as problem:
                    raise SurvstreamError(
                        f"{problem}. {sent:,} of {len(order):,} records were delivered, and up to "
                        f"{len(some):,} more may have been. Publishing the file again counts those "
                        "twice, unless model.track_cases is on"
                    ) from None
                sent += len(some)
                advance(len(some))
    click.echo(f"Sent {sent:,} records to {kafka.input_topic!r}", err=True)
    intake.census.warnings += [TIED_TIMES] * are_tied(
        intake.reports.rows.take(intake.reports.has_row)
    )
    print_census(intake.census)


def _frame(settings: Settings) -> bytes:
    """What the registry's serializer puts before a case's Avro, once it has the schema."""
    kafka, blank = settings.kafka, dict[str, Any](time=None, event=None, covariates={})
    if kafka.input_format != "confluent":
        return b""
    framed = encoder("case", "confluent", kafka.input_topic, schema_registry_of(settings))(blank)
    return framed.removesuffix(encoder("case", "avro", kafka.input_topic, None)(blank))

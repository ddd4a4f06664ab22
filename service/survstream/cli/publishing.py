"""`survstream publish`."""

from contextlib import closing
from itertools import islice

import click

from survstream.cli.progress import print_census, progress, read_file
from survstream.errors import SurvstreamError, Unavailable
from survstream.files.intake import Source
from survstream.kafka.cluster import Cluster
from survstream.kafka.sender import Letter, Sender
from survstream.records.mapping import Mapper
from survstream.settings import Settings
from survstream.wire.encoding import encoder
from survstream.wire.opening import schema_registry_of

_AT_ONCE = 10_000


def publish_file(settings: Settings, source: Source) -> None:
    kafka, sent = settings.kafka, 0
    sender = Sender(settings, kafka.input_topic, "kafka")
    encode = encoder("case", kafka.input_format, kafka.input_topic, schema_registry_of(settings))
    spool, census = read_file(source, Mapper(settings.model))
    Cluster(settings).ensure_topics({kafka.input_topic: kafka.partitions})
    with closing(spool), progress("Sending", len(spool)) as advance:
        cases = iter(spool)
        while chunk := list(islice(cases, _AT_ONCE)):
            try:
                # The id as the key keeps a case's reports in one partition, in their order.
                sender.send(
                    [Letter(c["case_id"] and c["case_id"].encode(), encode(c)) for c in chunk]
                )
            except Unavailable as problem:
                raise SurvstreamError(
                    f"{problem}. {sent:,} of {len(spool):,} records were delivered, and up to "
                    f"{len(chunk):,} more may have been. Publishing the file again counts those "
                    "twice, unless model.track_cases is on"
                ) from None
            sent += len(chunk)
            for _ in chunk:
                advance()
    click.echo(f"Sent {sent:,} records to {kafka.input_topic!r}", err=True)
    print_census(census)

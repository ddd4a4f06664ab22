"""The Schema Registry of a configuration. Its client is an extra, so it is loaded only if set."""

from typing import TYPE_CHECKING, Any

from survstream.settings import Settings

if TYPE_CHECKING:
    from survstream.wire.schema_registry import SchemaRegistry


def schema_registry_of(settings: Settings, topic: str | None = None) -> "SchemaRegistry | None":
    """For reading the input topic, unless another is named."""
    section = settings.registry
    if not section.url:
        return None
    from survstream.wire.schema_registry import SchemaRegistry

    options: dict[str, Any] = {"url": section.url.get_secret_value()}
    if section.password:
        login = f"{section.username or ''}:{section.password.get_secret_value()}"
        options["basic.auth.user.info"] = login
    return SchemaRegistry(options | section.client, topic or settings.kafka.input_topic)

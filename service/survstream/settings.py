"""The configuration: one TOML file, with any key open to an environment variable."""

import os
import re
import tomllib
from codecs import BOM_UTF16_BE, BOM_UTF16_LE
from difflib import get_close_matches
from pathlib import Path
from typing import Annotated, Any, Literal, Self
from urllib.parse import parse_qsl, unquote

from pydantic import (
    BaseModel,
    Field,
    SecretStr,
    ValidationError,
    ValidationInfo,
    field_validator,
    model_validator,
)
from pydantic_core import ErrorDetails
from pydantic_settings import BaseSettings, EnvSettingsSource, SettingsConfigDict
from pydantic_settings import SettingsError as EnvironmentUnreadable

from survstream.errors import InputError
from survstream.records.spec import ModelSpec, Section
from survstream.records.spec.fields import as_list
from survstream.records.spec.file import FileOptions
from survstream.records.spec.population import PopulationSpec
from survstream.records.spec.release import ReleaseRules
from survstream.records.spec.tables import TablesSpec

_PREFIX = "SURVSTREAM_"
_SECRET_WORDS = ("password", "secret", "passphrase", "token", "key.pem", "user.info", "jaas")
# Each of these would let a record be skipped, or an aborted one be counted.
_RESERVED = {"auto.offset.reset", "enable.auto.commit", "enable.partition.eof", "isolation.level"}

Topic = Annotated[str, Field(pattern=r"^[A-Za-z0-9._-]{1,249}$")]
WireFormat = Literal["avro", "json", "confluent"]


class SectionWithSecrets(Section):
    """A secret `name` may be given as `name_file`, the path of a file that holds it."""

    @model_validator(mode="before")
    @classmethod
    def _read_secret_files(cls, values: Any) -> Any:
        if not isinstance(values, dict):
            return values
        values = dict(values)
        for name, field in cls.model_fields.items():
            is_secret = field.annotation in (SecretStr, SecretStr | None)
            if is_secret and (path := values.pop(f"{name}_file", None)):
                if values.get(name):
                    raise ValueError(f"give {name} or {name}_file, not both")
                try:
                    values[name] = Path(str(path)).read_text(encoding="utf-8").rstrip("\r\n")
                except (OSError, UnicodeError) as error:
                    cause = getattr(error, "strerror", "it is not text")
                    raise ValueError(f"{name}_file {path} cannot be read: {cause}") from None
        return values


class ClientSection(SectionWithSecrets):
    client: dict[str, str | bool | int | float] = Field(default={}, repr=False)
    """Further options for the client library, under its own names. In a variable's name, an
    underscore stands for a dot."""

    @field_validator("client", mode="before")
    @classmethod
    def _dotted_names(cls, options: Any) -> Any:
        """Unquoted TOML keys nest at each dot, and a variable's name can hold no dot."""
        if not isinstance(options, dict):
            return options
        flat: dict[str, Any] = {}
        for key, value in options.items():
            name = key if "." in key or key == "log_level" else key.replace("_", ".")
            if isinstance(value, dict):
                flat |= {f"{name}.{k}": v for k, v in cls._dotted_names(value).items()}
            else:
                flat[name] = value
        if reserved := _RESERVED & set(flat):
            raise ValueError(f"{min(reserved)} is set by the service, to count each record once")
        return flat


class BatchSettings(Section):
    size: int = Field(default=1000, ge=1, le=1_000_000)
    """How many usable records make a batch. Each batch gives one commit and one estimate."""
    max_wait_seconds: float = Field(default=60, gt=0)
    """How long a part-filled batch waits for more records."""


class RefitSettings(Section):
    idle_seconds: float = Field(default=2, gt=0)
    """When no case has changed for this long, every estimate that is not exact is refitted."""
    automatic: bool = True
    """Whether the service refits by itself. It can only with `model.track_cases`."""


class KafkaSettings(ClientSection):
    bootstrap_servers: str = Field(default="127.0.0.1:9092", min_length=1)
    """The brokers to ask first, as `host:port` with commas between."""
    input_topic: Topic = "cases"
    """The topic from which cases are read."""
    output_topic: Topic = "estimates"
    """The topic to which estimates are written."""
    dead_letter_topic: Topic = "cases.rejected"
    """The topic to which rejected records are written, each with its reason."""
    group_id: str | None = None
    """The consumer group, by default `survstream.` and the model's name. Give each model its
    own."""
    partitions: int = Field(default=1, ge=1)
    """How many partitions the input topic gets, if it has to be created."""
    input_format: WireFormat = "avro"
    """What `survstream publish` writes. The service reads all three. `"confluent"` is Avro with a
    Schema Registry's framing, and needs `registry.url`."""
    output_format: WireFormat = "avro"
    """The same choice, for the estimates."""
    max_record_bytes: int = Field(default=262_144, ge=64, le=1 << 24)
    """A larger message is rejected."""
    max_consecutive_rejects: int = Field(default=1000, ge=1)
    """So many rejected records in a row pause the reading, since the producer or the configuration
    is then probably wrong."""
    password: SecretStr | None = None
    """The SASL password."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if len({self.input_topic, self.output_topic, self.dead_letter_topic}) < 3:
            raise ValueError("input_topic, output_topic and dead_letter_topic must all differ")
        return self


class RegistrySettings(ClientSection):
    url: SecretStr | None = None
    """The Schema Registry's address."""
    username: str | None = None
    """The name to log in with."""
    password: SecretStr | None = None
    """The password for that name."""


class RedisSettings(SectionWithSecrets):
    url: SecretStr = SecretStr("redis://127.0.0.1:6379/0")
    """One server, or the Sentinels or a Cluster; see [the configuration](configuration.md) for the
    forms. `rediss` in place of `redis` means TLS."""
    password: SecretStr | None = None
    """The password of the data servers."""
    sentinel_username: str | None = None
    """The name to log in to the Sentinels with."""
    sentinel_password: SecretStr | None = None
    """The Sentinels' own password."""
    case_key: SecretStr | None = None
    """The key under which the ids of tracked cases are hashed. Without it, one is generated and
    stored with the state. A state refuses any key but the one it began with."""
    prefix: str = "survstream"
    """The start of every key's name in Redis."""
    timeout_seconds: float = Field(default=5, ge=1)
    """How long to wait for one command."""

    @field_validator("url")
    @classmethod
    def _has_scheme(cls, url: SecretStr) -> SecretStr:
        if not re.match(r"(rediss?(\+sentinel|\+cluster)?|unix)://", url.get_secret_value()):
            raise ValueError(
                "it must start with redis://, rediss:// (TLS) or unix://, or be of the form "
                "redis+sentinel://HOSTS/NAME or redis+cluster://HOSTS"
            )
        return url


class HttpSettings(SectionWithSecrets):
    host: str = Field(default="127.0.0.1", min_length=1)
    """The address to listen on. Set a token and TLS before you open it to a network."""
    port: int = Field(default=8000, ge=0, le=65535)
    """The port to listen on. With 0 a free one is taken, and logged."""
    token: SecretStr | None = None
    """If it is set, every path but the two probes asks for it."""
    tls_certificate: Path | None = None
    """A PEM file. With it, only HTTPS is served."""
    tls_key: Path | None = None
    """A PEM file with the private key, unless the certificate's file holds that too."""
    tls_key_password: SecretStr | None = None
    """The password of an encrypted private key."""
    max_connections: int = Field(default=256, ge=1)
    """Further connections are answered with 503, except for the probes. An open page holds one."""
    max_request_bytes: int = Field(default=65_536, ge=1024)
    """A request with a longer address, headers or body is refused."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        # An empty token is more likely a secret that was not mounted than a wish to be open.
        if self.token is not None and not re.fullmatch("[!-~]+", self.token.get_secret_value()):
            raise ValueError("token must be printable ASCII without spaces, and not empty")
        if self.tls_key and not self.tls_certificate:
            raise ValueError("tls_key needs tls_certificate")
        return self


class LogSettings(Section):
    level: Literal["debug", "info", "warning", "error"] = "info"
    """The least serious kind of line to write."""
    format: Literal["text", "json"] = "text"
    """Plain lines, or a JSON object on each line."""


class Settings(Section):
    tables: TablesSpec | None = None  # before the model, which takes it in
    """[Survival tables](tables.md): survival at fixed times for groups of cases, counted without a
    model."""
    population: PopulationSpec | None = None  # likewise
    """The general population's death rates, which net survival needs, and the fields by which a
    case finds its own. See [life tables](life-tables.md)."""
    model: ModelSpec
    """What is estimated, and which fields of a record feed it. See [the model](model.md)."""
    batch: BatchSettings = BatchSettings()
    """How the service groups records before it counts them."""
    refit: RefitSettings = RefitSettings()
    """When the service replaces a streamed estimate with the exact fit of its cases."""
    release: ReleaseRules | None = None
    """[Rules](strata.md) that withhold figures which rest on few people. Without the section,
    nothing is withheld."""
    kafka: KafkaSettings = KafkaSettings()
    """The brokers and the topics. `client` goes to librdkafka. Exact counting rests on
    `auto.offset.reset`, `enable.auto.commit`, `enable.partition.eof` and `isolation.level`, so
    those four are refused."""
    registry: RegistrySettings = RegistrySettings()
    """A Schema Registry, for messages in Confluent's framing. It needs the `registry` extra."""
    redis: RedisSettings = RedisSettings()
    """Where the service keeps its state."""
    http: HttpSettings = HttpSettings()
    """The service's page, routes and metrics. See [HTTP](http.md)."""
    file: FileOptions = FileOptions()
    """How the commands read a [file](files.md). A key is needed only where the file does not show
    it."""
    log: LogSettings = LogSettings()
    """What the service logs."""

    @field_validator("model", mode="before")
    @classmethod
    def _with_its_sections(cls, model: Any, info: ValidationInfo) -> Any:
        """The sections before it describe the model too, and are checked against it."""
        sections = {name: section for name, section in info.data.items() if section}
        if sections and isinstance(model, ModelSpec):
            model = {name: getattr(model, name) for name in model.model_fields_set}
        if not (sections and isinstance(model, dict)):
            return model
        return {"covariates": {}} | model | sections  # tables need no regression

    @model_validator(mode="after")
    def _check(self) -> Self:
        formats = self.kafka.input_format, self.kafka.output_format
        if "confluent" in formats and not self.registry.url:
            raise ValueError("the format 'confluent' needs registry.url")
        return self

    @property
    def group_id(self) -> str:
        named = self.kafka.group_id or self.kafka.client.get("group.id")
        return str(named or f"survstream.{self.model.name}")

    def scrub(self, text: str) -> str:
        """The text without any secret of this configuration."""
        hidden = [self.kafka.password, self.registry.password]
        hidden += [self.redis.password, self.redis.sentinel_password, self.redis.case_key]
        hidden += [self.http.token, self.http.tls_key_password]
        secrets = [secret.get_secret_value() for secret in hidden if secret]
        for options in (self.kafka.client, self.registry.client):
            secrets += [str(v) for k, v in options.items() if any(w in k for w in _SECRET_WORDS)]
        for url in (u.get_secret_value() for u in (self.redis.url, self.registry.url) if u):
            password = url.partition("://")[2].rpartition("@")[0].split(":", 1)[-1]
            secrets += [password, unquote(password)]
            secrets += [v for k, v in parse_qsl(url.partition("?")[2]) if "password" in k]
        for secret in sorted(filter(None, secrets), key=len, reverse=True):
            text = text.replace(secret, "***")
        return text


class _Environment(Settings, BaseSettings):
    """Tells pydantic-settings which variables to read."""

    model_config = SettingsConfigDict(env_prefix=_PREFIX, env_nested_delimiter="__", frozen=True)


def load_settings(path: Path) -> Settings:
    document = _read_toml(path)
    for name in document:
        _require_section(name, f"{path}: {name}")
    for name in os.environ:
        if name.upper().startswith(_PREFIX) and "__" in name:
            _require_section(name[len(_PREFIX) :].partition("__")[0].lower(), name)
    try:
        overrides = EnvSettingsSource(_Environment)()
        return Settings(**_with_paths_from(path.parent, _merged(document, overrides)))
    except ValidationError as error:
        problems = dict.fromkeys(map(_explain, error.errors(include_input=False)))
        raise InputError(f"{path}: " + "\n  ".join(problems)) from None
    except EnvironmentUnreadable as error:
        raise InputError(f"a {_PREFIX}* variable must hold JSON for a list: {error}") from None


def _with_paths_from(folder: Path, document: dict[str, Any]) -> dict[str, Any]:
    match document:
        case {"population": {"table": str() | list() as stated} as population}:
            paths = [folder.absolute() / str(one) for one in as_list(stated)]
            return document | {"population": population | {"table": paths}}
    return document


def _merged(stated: Any, override: Any) -> Any:
    """Variables arrive in lower case, and may reach into a key that the file writes in short."""
    if not isinstance(override, dict):
        return override
    match stated:
        case str():
            merged: dict[str, Any] = {"field": stated}
        case list():
            merged = {str(name): {} for name in stated}
        case _:
            merged = dict(stated) if isinstance(stated, dict) else {}
    for key, value in override.items():
        name = next((name for name in merged if name.lower() == key), key)
        merged[name] = _merged(merged.get(name), value)
    return merged


def _read_toml(path: Path) -> dict[str, Any]:
    try:
        data = path.read_bytes()
        wide = data.startswith((BOM_UTF16_LE, BOM_UTF16_BE))
        return tomllib.loads(data.decode("utf-16" if wide else "utf-8-sig"))
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}") from None
    except UnicodeError:
        raise InputError(f"{path} is not in UTF-8: save it in that encoding") from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}") from None


def _require_section(name: str, place: str) -> None:
    if name not in Settings.model_fields:
        raise InputError(f"{place} is no section; they are {', '.join(Settings.model_fields)}")


def _explain(error: ErrorDetails) -> str:
    # The members of a union add their own type's name to the location.
    parts = [str(p) for p in error["loc"] if "[" not in str(p) and p not in _TYPE_NAMES]
    key, message = ".".join(parts), error["msg"].removeprefix("Value error, ")
    if error["type"] == "extra_forbidden":
        close = get_close_matches(parts[-1], _known_keys(Section), n=1, cutoff=0.75)
        misspelt = close and close[0] != parts[-1]
        message = "unknown key" + (f"; did you mean {close[0]}?" if misspelt else "")
    return f"{key}: {message}" if key else message


_TYPE_NAMES = ("str", "bool", "int", "float", "Interval")


def _known_keys(section: type[BaseModel]) -> list[str]:
    return [*section.model_fields, *(k for s in section.__subclasses__() for k in _known_keys(s))]

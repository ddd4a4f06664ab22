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
            if field.annotation == SecretStr | None and (path := values.pop(f"{name}_file", None)):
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
    max_wait_seconds: float = Field(default=60, gt=0)


class RefitSettings(Section):
    idle_seconds: float = Field(default=2, gt=0)
    automatic: bool = True


class KafkaSettings(ClientSection):
    bootstrap_servers: str = Field(default="127.0.0.1:9092", min_length=1)
    input_topic: Topic = "cases"
    output_topic: Topic = "estimates"
    dead_letter_topic: Topic = "cases.rejected"
    group_id: str | None = None
    partitions: int = Field(default=1, ge=1)
    input_format: WireFormat = "avro"
    output_format: WireFormat = "avro"
    max_record_bytes: int = Field(default=262_144, ge=64, le=1 << 24)
    max_consecutive_rejects: int = Field(default=1000, ge=1)
    password: SecretStr | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if len({self.input_topic, self.output_topic, self.dead_letter_topic}) < 3:
            raise ValueError("input_topic, output_topic and dead_letter_topic must all differ")
        return self


class RegistrySettings(ClientSection):
    url: SecretStr | None = None
    username: str | None = None
    password: SecretStr | None = None


class RedisSettings(SectionWithSecrets):
    url: SecretStr = SecretStr("redis://127.0.0.1:6379/0")
    password: SecretStr | None = None
    sentinel_username: str | None = None
    sentinel_password: SecretStr | None = None
    case_key: SecretStr | None = None
    prefix: str = "survstream"
    timeout_seconds: float = Field(default=5, ge=1)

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
    port: int = Field(default=8000, ge=0, le=65535)
    token: SecretStr | None = None
    tls_certificate: Path | None = None
    tls_key: Path | None = None
    tls_key_password: SecretStr | None = None
    max_connections: int = Field(default=256, ge=1)
    max_request_bytes: int = Field(default=65_536, ge=1024)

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
    format: Literal["text", "json"] = "text"


class Settings(Section):
    tables: TablesSpec | None = None  # before the model, which takes it in
    population: PopulationSpec | None = None  # likewise
    model: ModelSpec
    batch: BatchSettings = BatchSettings()
    refit: RefitSettings = RefitSettings()
    release: ReleaseRules | None = None
    kafka: KafkaSettings = KafkaSettings()
    registry: RegistrySettings = RegistrySettings()
    redis: RedisSettings = RedisSettings()
    http: HttpSettings = HttpSettings()
    file: FileOptions = FileOptions()
    log: LogSettings = LogSettings()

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

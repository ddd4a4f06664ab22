import pytest

from survstream import InputError
from survstream.settings import load_settings

MINIMAL = '[model]\nname = "m"\ncovariates = { age = {} }\n'
MANY = ", ".join(f"x{j} = {{}}" for j in range(70))


@pytest.fixture
def load(tmp_path):
    def run(text, encoding="utf-8"):
        (path := tmp_path / "c.toml").write_text(text, encoding)
        return load_settings(path)

    return run


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_only_the_name_and_covariates_are_required(load, encoding):
    settings = load(MINIMAL, encoding)
    assert (settings.model.method, settings.model.taus[::49]) == ("joint", [0.01, 0.5])
    assert (settings.http.host, settings.batch.size) == ("127.0.0.1", 1000)


def test_the_environment_overrides_single_keys(load, monkeypatch):
    for name, value in {
        "KAFKA__BOOTSTRAP_SERVERS": "broker:1",
        "KAFKA__CLIENT__SASL_USERNAME": "me",
        "MODEL__TIME__RESOLUTION": "2",
        "MODEL__COVARIATES__AGE__MISSING": "[999]",
        "MODEL__TRACK_CASES": "true",
        "MODEL__NAME": "2024",
        "REDIS__PASSWORD": "12345",
        "PORT": "set by Kubernetes",
    }.items():
        monkeypatch.setenv(f"SURVSTREAM_{name}", value)
    settings = load(MINIMAL + 'time = { field = "t" }\n[kafka]\nclient = { linger.ms = 3 }')
    model = settings.model
    assert settings.kafka.bootstrap_servers == "broker:1"
    assert settings.kafka.client == {"linger.ms": 3, "sasl.username": "me"}
    assert (model.name, model.time.field, model.time.resolution) == ("2024", "t", 2)
    assert (model.covariates["age"].missing, model.track_cases) == ([999], True)
    assert settings.scrub("it is 12345") == "it is ***"


def test_the_environment_overrides_a_key_written_in_short(load, monkeypatch):
    monkeypatch.setenv("SURVSTREAM_MODEL__TIME__RESOLUTION", "2")
    monkeypatch.setenv("SURVSTREAM_MODEL__COVARIATES__AGE__SCALE", "10")
    model = load('[model]\nname = "m"\ntime = "months"\ncovariates = { Age = "years" }').model
    assert (model.time.field, model.time.resolution) == ("months", 2)
    assert [(c.field, c.scale) for c in model.covariates.values()] == [("years", 10)]


@pytest.mark.parametrize("name", ["SURVSTREAM_KAFAK__INPUT_TOPIC", "SURVSTREAM_KAFKA__INPUT"])
def test_a_misspelt_variable_is_refused(load, monkeypatch, name):
    monkeypatch.setenv(name, "x")
    with pytest.raises(InputError, match=r"KAFAK|kafka\.input: unknown key"):
        load(MINIMAL)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "model: Field required"),
        ("[model", "not valid TOML"),
        (MINIMAL + "[kafak]", "kafak is no section"),
        (MINIMAL + "tau_maks = 0.4", "model.tau_maks: unknown key; did you mean tau_max"),
        (MINIMAL + "tau_max = 1.5", "model.tau_max"),
        (MINIMAL + "tau_range = [0.7, 0.8]", "tau_range holds no level"),
        (MINIMAL + 'method = "mm"\ntrack_cases = true', "track_cases needs 'joint'"),
        (MINIMAL + 'event = "censored"', "declare the coding"),
        (MINIMAL + 'event = { event = [1], censored = ["01"] }', "two meanings"),
        (MINIMAL + "event = { event = [1] }", "declare both"),
        (MINIMAL + 'time = { start = "a" }', "both start and end"),
        (MINIMAL + "[batch]\nsize = 0", "batch.size"),
        (MINIMAL + '[kafka]\noutput_topic = "cases"', "must all differ"),
        (MINIMAL + '[kafka]\noutput_format = "confluent"', "needs registry.url"),
        (MINIMAL + '[kafka.client]\n"auto.offset.reset" = "latest"', "set by the service"),
        (MINIMAL + '[redis]\npassword_file = "no-such-file"', "cannot be read"),
        (MINIMAL + '[file]\nencoding = "hex"', "not a text encoding"),
        (MINIMAL.replace("{}", '{ levels = ["a"] }'), "model.covariates.age: a category needs"),
        (MINIMAL.replace("{}", '{ levels = ["a", "b"], log = true }'), "log is for numbers"),
        (MINIMAL.replace("age = {}", MANY), "the limits are 64 terms"),
    ],
)
def test_a_wrong_key_is_refused_by_name(load, text, words):
    with pytest.raises(InputError, match=words):
        load(text)


def test_an_error_never_quotes_a_secret(load):
    with pytest.raises(InputError, match=r"redis\.url") as caught:
        load(MINIMAL + '[redis]\nurl = "http://:hunter2@host"\npasword = "hunter2"')
    assert "hunter2" not in str(caught.value)


def test_the_address_of_redis_can_come_from_a_file(load, tmp_path):
    (path := tmp_path / "url").write_text("redis://:hunter2@127.0.0.1:1/0\n")
    settings = load(MINIMAL + f'[redis]\nurl_file = "{path}"')
    assert settings.redis.url.get_secret_value() == "redis://:hunter2@127.0.0.1:1/0"

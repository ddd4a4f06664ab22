import json
import re
import subprocess
import sys
import zipfile
from pathlib import Path
from urllib.parse import urlencode

import pytest
import redis
import yaml

from survstream import __version__
from survstream.demo.servers import Server, free_port, redis_server
from survstream.settings import load_settings
from tests.support.cases import ROOT, simulated
from tests.support.rig import eventually, fetch

DEPLOY = ROOT / "deploy"
GROUPS = yaml.safe_load((DEPLOY / "prometheus" / "alerts.yml").read_text())["groups"]
RULES = [rule for group in GROUPS for rule in group["rules"]]
PANELS = json.loads((DEPLOY / "grafana" / "dashboard.json").read_text())["panels"]
OPERATIONS = ROOT / "docs" / "operations.md"
MANIFEST = (DEPLOY / "kubernetes" / "survstream.yaml").read_text()
SECRETS = "/run/secrets/survstream"


def run(*command):
    done = subprocess.run(command, capture_output=True, text=True, cwd=ROOT)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_the_alert_rules_fire_when_they_should(tool):
    assert "SUCCESS" in run(tool("promtool"), "test", "rules", "tests/deploy/alerts_test.yml")


def test_the_compose_file_is_valid_and_configures_the_service(tool, monkeypatch):
    services = yaml.safe_load(run(tool("docker-compose"), "config"))["services"]
    assert set(services) == {"kafka", "redis", "survstream", "prometheus", "grafana"}
    for service in yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"].values():
        assert all(port.startswith("127.0.0.1:") for port in service["ports"])
        mounted = [one.split(":")[0] for one in service["volumes"] if one.startswith("./")]
        assert all((ROOT / path).exists() for path in mounted)
    for name, value in services["survstream"]["environment"].items():
        monkeypatch.setenv(name, value)
    settings = load_settings(ROOT / "examples" / "seer" / "colon.toml")
    address = settings.kafka.bootstrap_servers
    assert settings.release
    assert f"//{address}" in services["kafka"]["environment"]["KAFKA_ADVERTISED_LISTENERS"]


def test_the_kubernetes_configuration_loads_with_the_secret_that_it_asks_for(tmp_path, monkeypatch):
    for name in re.findall(r"--from-file=(\S+)", MANIFEST):
        (tmp_path / name).write_text(name)
    config, deployment, _ = yaml.safe_load_all(MANIFEST.replace(SECRETS, str(tmp_path)))
    for variable in deployment["spec"]["template"]["spec"]["containers"][0]["env"]:
        monkeypatch.setenv(variable["name"], variable["value"])
    (tmp_path / "c.toml").write_text(config["data"]["config.toml"])

    settings = load_settings(tmp_path / "c.toml")

    secrets = [settings.kafka.password, settings.redis.password, settings.http.token]
    assert [one and one.get_secret_value() for one in secrets] == [
        "kafka-password",
        "redis-password",
        "http-token",
    ]
    assert Path(settings.kafka.client["ssl.ca.location"]).read_text() == "ca.pem"
    assert settings.redis.url.get_secret_value().endswith(f"?ssl_ca_certs={tmp_path}/ca.pem")
    assert settings.release


def test_the_pod_runs_this_version_under_a_read_only_root():
    pod = list(yaml.safe_load_all(MANIFEST))[1]["spec"]["template"]["spec"]
    (container,) = pod["containers"]
    assert container["image"] == f"survstream:{__version__}"
    assert pod["securityContext"]["seccompProfile"] == {"type": "RuntimeDefault"}
    assert container["securityContext"]["readOnlyRootFilesystem"]
    mounts = {one["mountPath"]: one.get("readOnly", False) for one in container["volumeMounts"]}
    assert {SECRETS: True, "/home/survstream": False, "/tmp": False}.items() <= mounts.items()


def test_prometheus_in_kubernetes_looks_up_every_replica(tool):
    file = DEPLOY / "prometheus" / "kubernetes.yml"
    assert "SUCCESS" in run(tool("promtool"), "check", "config", "--syntax-only", file)
    (job,) = yaml.safe_load(file.read_text())["scrape_configs"]
    (lookup,), (_, deployment, service) = job["dns_sd_configs"], yaml.safe_load_all(MANIFEST)
    pod, spec = deployment["spec"]["template"], service["spec"]
    assert lookup["names"][0].startswith(f"{service['metadata']['name']}.")
    assert lookup["port"] == pod["spec"]["containers"][0]["ports"][0]["containerPort"]
    assert (spec["clusterIP"], spec["publishNotReadyAddresses"]) == ("None", True)
    assert spec["selector"] == pod["metadata"]["labels"]
    assert job["authorization"]["credentials_file"] == f"{SECRETS}/http-token"


def test_prometheus_scrapes_every_metric_of_the_rules_and_the_dashboard(durable_rig, tool, stack):
    rig, port = durable_rig, free_port()
    rig.produce([b"junk", *simulated(2000)])
    service = rig.start()
    rig.estimate_with(2000)
    config = (DEPLOY / "prometheus" / "prometheus.yml").read_text().replace("15s", "500ms")
    config = config.replace("survstream:8000", service.url.removeprefix("http://"))
    (rig.folder / "prometheus.yml").write_text(config)
    (rig.folder / "alerts.yml").write_bytes((DEPLOY / "prometheus" / "alerts.yml").read_bytes())
    options = [f"--web.listen-address=127.0.0.1:{port}", "--storage.tsdb.path=data"]
    command = [tool("prometheus"), "--config.file=prometheus.yml", *options]
    stack.enter_context(Server(command, port, rig.folder / "prometheus.log"))

    def query(expression):
        """Waits for a result, since a scrape that times out leaves none for a moment."""
        url = f"http://127.0.0.1:{port}/api/v1/query?{urlencode({'query': expression})}"

        def result():
            status, body = fetch(url)
            return status == 200 and json.loads(body)["data"]["result"]

        return eventually(result, lambda: expression)

    assert query("survstream_model_records == 2000")
    panels = [target["expr"] for panel in PANELS for target in panel["targets"]]
    for expression in panels:
        assert query(expression.replace("$model", rig.name).replace("$__rate_interval", "1m"))
    used = " ".join(panels + [rule["expr"] for rule in RULES])
    assert all(map(query, set(re.findall(r"(?:survstream|process)_\w+", used))))
    exported = re.findall(r"# TYPE (survstream_\w+)(?<!_created) ", service.get("/metrics")[1])
    assert [name for name in exported if name not in OPERATIONS.read_text()] == []


def test_the_wheel_holds_the_schemas_the_script_and_the_page(tmp_path):
    run(sys.executable, "-m", "hatchling", "build", "--target", "wheel", "--directory", tmp_path)
    names = zipfile.ZipFile(next(tmp_path.glob("*.whl"))).namelist()
    for name in ("schemas/case.avsc", "state/commit.lua", "web/page/app.js", "py.typed"):
        assert f"survstream/{name}" in names


def test_a_redis_on_the_path_is_preferred_to_the_packaged_one(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    with redis_server(tmp_path) as packaged:
        assert redis.Redis.from_url(f"redis://{packaged.address}").info()["server_name"] == "valkey"
    for name in ("redis-server", "valkey-server"):
        (tmp_path / name).symlink_to(packaged.command[0])
        assert redis_server(tmp_path).command[0] == str(tmp_path / name)


def test_the_demo_runs_and_leaves_nothing_behind(tmp_path, monkeypatch):
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    monkeypatch.setenv("SURVSTREAM_MODEL__METHOD", "not for the demo")
    output = run(sys.executable, "-m", "survstream", "demo", "--exit")
    years = re.findall(r"^20\d\d  Colon +([\d,]+) .* Lung +[\d,]+ +(\S+)", output, re.MULTILINE)
    assert (len(years), years[-1][0]) == (10, "13,851")
    assert float(years[-1][1].strip("%")) == pytest.approx(69, abs=2)  # the simulation's truth
    net = re.search(r"Net survival, %.*?^Lung, all +[\d,]+ +([\d.]+)", output, re.M | re.S)
    assert float(net[1]) == pytest.approx(51.3, abs=1.5)  # likewise, at one year
    assert "Too small to release: Eye" in output
    assert list(tmp_path.iterdir()) == []

"""`make check-kubernetes`: the manifest against a real API server, on loopback.

It needs etcd, kube-apiserver and kubectl, so its name keeps it out of `make test`.
"""

import secrets
import subprocess

import pytest
import yaml

from survstream.demo.servers import LOOPBACK, Server, free_port
from tests.support.cases import ROOT
from tests.support.proxy import self_signed
from tests.support.rig import eventually

MANIFEST = (ROOT / "deploy" / "kubernetes" / "survstream.yaml").read_text()


def etcd(folder, program):
    port, peer = free_port(), f"http://{LOOPBACK}:{free_port()}"
    urls = [f"--{kind}-client-urls=http://{LOOPBACK}:{port}" for kind in ("listen", "advertise")]
    urls += [f"--{kind}-peer-urls={peer}" for kind in ("listen", "initial-advertise")]
    return Server([program, *urls, f"--initial-cluster=default={peer}"], port, folder / "etcd.log")


@pytest.fixture
def kubectl(tmp_path, stack, tool):
    """It is given an empty configuration, so it cannot reach a cluster of yours."""
    store = stack.enter_context(etcd(tmp_path, tool("etcd")))
    certificate, key = self_signed(tmp_path, tool("openssl"))
    port, token = free_port(), secrets.token_hex()
    (tmp_path / "tokens").write_text(f"{token},admin,1,system:masters\n")
    options = {
        "etcd-servers": f"http://{store.address}",
        "bind-address": LOOPBACK,
        "advertise-address": LOOPBACK,
        "secure-port": port,
        "endpoint-reconciler-type": "none",
        "tls-cert-file": certificate,
        "tls-private-key-file": key,
        "token-auth-file": "tokens",
        "authorization-mode": "RBAC",
        "service-account-issuer": "test",
        "service-account-key-file": key,
        "service-account-signing-key-file": key,
    }
    command = [tool("kube-apiserver"), *(f"--{name}={value}" for name, value in options.items())]
    server = stack.enter_context(Server(command, port, tmp_path / "kube-apiserver.log"))
    access = [f"--server=https://{server.address}", f"--certificate-authority={certificate}"]

    def run(words, text=None):
        command = [tool("kubectl"), *access, f"--token={token}", *words.split()]
        env = {"HOME": str(tmp_path)}
        return subprocess.run(command, input=text, env=env, capture_output=True, text=True)

    eventually(lambda: run("get --raw /readyz").stdout == "ok", server.log.read_text)
    return run


def test_a_restricted_namespace_admits_the_manifest_and_its_pod(kubectl):
    def apply(text):
        # A Deployment whose pods would be refused gets only a warning.
        return kubectl("apply --dry-run=server --validate=strict --warnings-as-errors -f -", text)

    levels = " ".join(f"pod-security.kubernetes.io/{how}=restricted" for how in ("enforce", "warn"))
    eventually(lambda: kubectl(f"label namespace default {levels}").returncode == 0)
    kubectl("create serviceaccount default").check_returncode()  # no controller makes it here
    _, deployment, _ = yaml.safe_load_all(MANIFEST)
    pod = {"apiVersion": "v1", "kind": "Pod", "metadata": {"name": "one"}}
    pod["spec"] = deployment["spec"]["template"]["spec"]

    eventually(lambda: "PodSecurity" in apply(MANIFEST.replace("[ALL]", "[]")).stderr)
    assert "unknown field" in apply(MANIFEST.replace("replicas:", "replica:")).stderr
    for text in (MANIFEST, yaml.safe_dump(pod)):
        assert (done := apply(text)).returncode == 0, done.stderr

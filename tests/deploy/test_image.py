"""What the image needs of the code: a read-only root, and its health check."""

import json
import os
import re
import runpy
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path

import numba
import pytest

from survstream import OnlineCQR
from tests.support.cases import ROOT
from tests.support.proxy import self_signed
from tests.support.site import Site

DOCKERFILE = (ROOT / "Dockerfile").read_text()
NOBODY = 65534


@pytest.fixture
def folder():
    """Unlike `tmp_path`, another user can enter it."""
    with tempfile.TemporaryDirectory() as name:
        yield Path(name)


@contextmanager
def read_only(folder):
    for path in [folder, *folder.rglob("*")]:
        path.chmod(0o555)
    user = os.geteuid()
    os.seteuid(user or NOBODY)  # root may write anywhere
    try:
        yield
    finally:
        os.seteuid(user)


def test_kernels_are_loaded_from_a_read_only_folder(folder, monkeypatch, caplog):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(folder / "kernels"))
    (source := folder / "doubling.py").write_text(
        "from survstream.stats.compiled import kernel\n@kernel\ndef double(x): return 2 * x"
    )
    assert runpy.run_path(source, run_name=__name__)["double"](1) == 2

    with read_only(folder):
        double = runpy.run_path(source, run_name=__name__)["double"]
        assert double(2) == 4
        assert (len(double.stats.cache_hits), caplog.text) == (1, "")
        assert double(0.25) == 0.5  # for a type that the folder lacks

    assert "NUMBA_CACHE_DIR" in caplog.text


def test_a_file_that_cannot_be_saved_is_named_as_the_user_named_it(folder):
    model = OnlineCQR([0.1])
    with pytest.raises(FileNotFoundError) as absent:
        model.save(folder / "absent" / "backup")
    with read_only(folder), pytest.raises(PermissionError) as denied:
        model.save(folder / "backup")
    assert str(absent.value).endswith(f"'{folder}/absent/backup'")
    assert str(denied.value).endswith(f"'{folder}/backup'")


def test_the_image_works_in_a_folder_that_its_user_owns():
    assert "useradd --uid 10001 --create-home survstream" in DOCKERFILE
    assert re.findall("WORKDIR (.*)", DOCKERFILE)[-1] == "/home/survstream"


@pytest.mark.parametrize("tls", [False, True])
def test_the_health_check_follows_the_service(stack, tmp_path, tool, monkeypatch, tls):
    files = self_signed(tmp_path, tool("openssl")) if tls else (None, None)
    site = Site(stack, token="t0ken", tls_certificate=files[0], tls_key=files[1])
    monkeypatch.setenv("SURVSTREAM_HTTP__PORT", str(site.address.port))
    _, *arguments = json.loads(re.search(r"HEALTHCHECK.*?CMD (.*?)\n", DOCKERFILE, re.DOTALL)[1])

    assert subprocess.run([sys.executable, *arguments]).returncode == 0
    site.service.is_alive = False
    assert subprocess.run([sys.executable, *arguments]).returncode == 1

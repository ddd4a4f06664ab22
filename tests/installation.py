"""`make check-install`: installs the committed project afresh in four ways, and runs each.

It needs the package index and takes some minutes, so it is not among the tests.
"""

import os
import re
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent


def run(*command, **options):
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True, **options).stdout


def demo_from(requirement, folder, pins=()):
    run(sys.executable, "-m", "venv", folder)
    run(folder / "bin/pip", "install", "--quiet", requirement, *pins)
    assert "13,851 cases" in run(folder / "bin/survstream", "demo", "--exit", cwd=folder)
    print(f"the demo runs from {requirement}")


def lowest_versions(clone, folder):
    """Every dependency and extra at its declared floor: the demo, a file and a plot."""
    project = tomllib.loads((clone / "pyproject.toml").read_text())["project"]
    declared = [project["dependencies"], *project["optional-dependencies"].values()]
    floors = [one.replace(">=", "==") for group in declared for one in group if ">=" in one]
    demo_from(f"{clone}[all]", folder, floors)
    example = clone / "examples/flchain/flchain"
    fit = ["fit", "-c", f"{example}.toml", f"{example}.csv", "--plot", folder / "curves.png"]
    assert "7,874 cases" in run(folder / "bin/survstream", *fit)
    script = "import survstream.wire.schema_registry"
    run(folder / "bin/python", "-c", script)
    print("the service runs on the lowest declared versions")


def dockerfile_steps(clone, folder):
    """Its ENV, COPY and RUN lines, with `folder` for /opt/survstream, and without the new user."""
    text = (clone / "Dockerfile").read_text().replace("\\\n", " ")
    text, source = text.replace("/opt/survstream", str(folder)), folder.with_name("source")
    env = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    source.mkdir()
    for instruction, rest in re.findall(r"^(ENV|COPY|RUN) (.*)", text, re.MULTILINE):
        if instruction == "ENV":
            env |= dict(pair.replace("$PATH", env["PATH"]).split("=") for pair in rest.split())
        elif instruction == "COPY":
            *names, target = rest.split()
            run("cp", "-r", *names, source / target, cwd=clone)
        elif not rest.startswith("useradd"):
            run("sh", "-c", rest, cwd=source, env=env)
    example = clone / "examples/flchain/flchain"
    fit = [folder / "bin/survstream", "fit", "-c", f"{example}.toml", f"{example}.csv"]
    for hidden in (False, True):  # then as on a processor without x86-64-v3
        if (faster := folder / "kernels/x86-64-v3").exists() and hidden:
            faster.rename(folder / "hidden")
        output = run(*fit, cwd=folder, env=env | {"NUMBA_DEBUG_CACHE": "1"})
        assert "7,874 cases" in output
        assert "data loaded" in output
        assert "data saved" not in output
        assert ("x86-64-v3" in output) == faster.exists()
    print("the Dockerfile's steps install the command with its kernels cached")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        scratch, clone = Path(name), Path(name) / "clone"
        run("git", "clone", "--quiet", ROOT, clone)
        run(sys.executable, "-m", "pip", "wheel", "--quiet", "--no-deps", clone, "-w", scratch)
        demo_from(f"{next(scratch.glob('*.whl'))}[demo]", scratch / "wheel")
        demo_from(f"survstream[demo] @ git+file://localhost{clone}", scratch / "git")
        dockerfile_steps(clone, scratch / "image")
        lowest_versions(clone, scratch / "lowest")

"""Records what a release promised, as the fixtures that every later one is held to.

    git worktree add ../release COMMIT
    PYTHONPATH=../release/service .venv/bin/python -m tests.release.record

It writes the folder named after that release's version. A folder is never made again.
"""

import inspect
import json
import pickle
import pkgutil
import re
import shutil
import tempfile
from contextlib import ExitStack
from importlib import import_module
from pathlib import Path

import click
import numpy as np
from pydantic import BaseModel

import survstream
from survstream.cli.main import main
from survstream.demo import servers
from survstream.records.spec import CovariateSpec, Interval
from survstream.settings import Settings
from survstream.stats.simulation import DESIGNS
from tests.support.cases import simulated
from tests.support.rig import Rig

PUBLIC = re.compile(
    r"survstream(\.stats\..*|\.errors|\.settings|\.records\.spec|\.streaming\.service"
    r"|\.demo\.servers|\.cli\.main|\.sklearn)?"
)
ROUTES = [
    *("/", "/healthz", "/readyz", "/metrics", "/plotly.min.js", "/api/status", "/api/estimate"),
    *("/api/estimate.csv", "/api/predict?x1=0.5&x2=1", "/api/predict?x1=0.5", "/nowhere"),
]
MODELS = {
    "joint": {"warmup": 500},
    "warm_up": {"warmup": 5000},
    "mm": {"method": "mm", "resamples": 20},
}


def parameters(function):
    """Each parameter as its name, its kind and whether it is optional."""
    try:
        listed = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return None
    return [[p.name, p.kind.name, p.default is not p.empty] for p in listed]


def names_in(module):
    found = {}
    for name in getattr(module, "__all__", None) or vars(module):
        value = getattr(module, name)
        own = getattr(value, "__module__", None) == module.__name__ or module is survstream
        if name.startswith("_") or not (own or name.isupper()) or name == "TYPE_CHECKING":
            continue
        if not own:  # a constant, unless it is imported
            source = inspect.getsource(module)
            found |= {name: None} if re.search(rf"^{name}\b.*=", source, re.MULTILINE) else {}
            continue
        is_section = isinstance(value, type) and issubclass(value, BaseModel)
        found[name] = None if is_section or isinstance(value, click.Command) else parameters(value)
        for member, part in vars(value).items() if isinstance(value, type) else ():
            if not member.startswith(("_", "model_")):
                is_method = inspect.isfunction(part) or isinstance(part, classmethod)
                found[f"{name}.{member}"] = (
                    parameters(getattr(value, member)) if is_method else None
                )
    return found


def is_public(module):
    return PUBLIC.fullmatch(module) and "._" not in module


def flags(command=main, path="survstream"):
    found = {path: [word for p in command.params for word in (*p.opts, *p.secondary_opts)]}
    for name, below in getattr(command, "commands", {}).items():
        found |= flags(below, f"{path} {name}")
    return found


def keys(section=Settings, prefix=""):
    """Each configuration key, with its default."""
    found = keys(CovariateSpec, "covariate.") | keys(Interval, "where.") if not prefix else {}
    for name, field in section.model_fields.items():
        if isinstance(field.annotation, type) and issubclass(field.annotation, BaseModel):
            found |= keys(field.annotation, f"{prefix}{name}.")
        else:
            found[prefix + name] = "required" if field.is_required() else repr(field.default)
    return found


def served(rig):
    """Of a running service: each route's status and fields, and each metric's type and labels."""
    rig.configure(model={"profiles": {"typical": {"x1": 0.5, "x2": 1}}})
    rig.create_topics()
    rig.produce([b"junk", *simulated(2000)])
    service = rig.start()
    rig.estimate_with(2000)
    service.accounted(2001)
    routes = {}
    for path in ROUTES:
        status, body = service.ready().get(path)
        fields = sorted(json.loads(body)) if body.startswith("{") else []
        routes[path] = [status, body.split()[0].split(",") if ".csv" in path else fields]
    text, metrics = service.get("/metrics")[1], {}
    for name, kind in re.findall(r"# TYPE (survstream_\w+)(?<!_created) (\w+)", text):
        labels = re.search(rf"^{name}(?:_count)?{{(.*)}}", text, re.MULTILINE)[1]
        metrics[name] = [kind, sorted(re.findall(r'(\w+)="', labels))]
    return {"routes": routes, "metrics": metrics}


def library_batches():
    return DESIGNS["normal"].sample(2000, np.random.default_rng(7)).batches(500)


def record_pickles(folder):
    """Each model after two batches, and what this release makes of two more."""
    expected = {}
    for name, options in MODELS.items():
        model, batches = survstream.OnlineCQR(np.arange(1, 31) / 100, **options), library_batches()
        for batch in batches[:2]:
            model.update(*batch)
        stored = model.estimate()
        (folder / f"{name}.pickle").write_bytes(pickle.dumps((model, stored)))
        for batch in batches[2:]:
            model.update(*batch)
        expected[name] = [model.estimate().beta, model.estimate().se]
    np.savez_compressed(folder / "pickles_continued.npz", **expected)


def record(folder):
    folder.mkdir()
    found = pkgutil.walk_packages(survstream.__path__, "survstream.")
    modules = ["survstream", *(one.name for one in found if "__main__" not in one.name)]
    names = {name: names_in(import_module(name)) for name in modules if is_public(name)}
    surface = {"modules": modules, "names": names, "flags": flags(), "keys": keys()}
    with tempfile.TemporaryDirectory() as scratch, ExitStack() as stack:
        broker = stack.enter_context(servers.broker(Path(scratch)))
        redis = stack.enter_context(servers.redis_server(Path(scratch)))
        rig = stack.enter_context(Rig(Path(scratch), broker.address, f"redis://{redis.address}/0"))
        surface |= served(rig)
        (folder / "estimate.avro").write_bytes(rig.read(rig.output)[-1].value())
    lines = (f"{json.dumps(part)}: {json.dumps(entries)}" for part, entries in surface.items())
    (folder / "surface.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    for schema in (Path(survstream.__file__).parents[2] / "schemas").glob("*.avsc"):
        shutil.copy(schema, folder)
    record_pickles(folder)


if __name__ == "__main__":
    record(Path(__file__).with_name(survstream.__version__))

"""Every release's promises, from the fixtures that it made itself. See record.py."""

import io
import json
import pickle
import subprocess
import sys
from functools import reduce
from importlib import import_module
from pathlib import Path

import fastavro
import numpy as np
import pytest

from tests.release import record
from tests.support.cases import ROOT, assert_same_curves, avro, library_fit, simulated

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/surface.json"))
BY_POSITION = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


@pytest.fixture(params=RELEASES, ids=lambda folder: folder.name)
def release(request):
    return request.param


@pytest.fixture
def surface(release):
    return json.loads((release / "surface.json").read_text())


def schema(folder, name):
    return json.loads((folder / f"{name}.avsc").read_text())


def takes_the_same_calls(released, current):
    def positional(parameters):
        return [name for name, kind, _ in parameters if kind in BY_POSITION]

    optional = {name: is_optional or "VAR" in kind for name, kind, is_optional in current}
    required = {name for name, _, is_optional in released if not is_optional}
    return (
        positional(current)[: len(positional(released))] == positional(released)
        and all(name in optional for name, _, _ in released)
        and all(is_optional or name in required for name, is_optional in optional.items())
    )


def test_every_module_imports_by_its_released_path(surface):
    script = f"import importlib\nfor name in {surface['modules']}: importlib.import_module(name)"
    subprocess.run([sys.executable, "-c", script], check=True)


def test_public_names_take_their_released_arguments(surface):
    broken = []
    for module, names in surface["names"].items():
        for name, released in names.items():
            owner, _, member = name.partition(".")
            try:
                value = reduce(getattr, name.split("."), import_module(module))
            except AttributeError:
                fields = getattr(getattr(import_module(module), owner, None), "__annotations__", ())
                broken += [] if member in fields else [f"{module}.{name} is gone"]
                continue
            if released and not takes_the_same_calls(released, record.parameters(value)):
                broken.append(f"{module}.{name} takes other arguments")
    assert broken == []


def test_flags_and_configuration_keys_remain(surface):
    flags, keys = record.flags(), record.keys()
    for command, released in surface["flags"].items():
        assert set(released) <= set(flags[command]), command
    assert {key: keys.get(key) for key in surface["keys"]} == surface["keys"]
    required = {key for key, default in keys.items() if default == "required"}
    assert required <= set(surface["keys"])


def test_routes_metrics_and_messages_of_a_running_service(release, surface, rig):
    served = record.served(rig)
    for path, (status, fields) in surface["routes"].items():
        assert served["routes"][path][0] == status, path
        assert set(fields) <= set(served["routes"][path][1]), path
    assert surface["metrics"].items() <= served["metrics"].items()

    value = io.BytesIO(rig.read(rig.output)[-1].value())
    estimate = fastavro.schemaless_reader(value, schema(release, "estimate"))
    assert_same_curves(estimate, library_fit(simulated(2000), 500, warmup=1000))
    assert estimate["predictions"][0]["name"] == "typical"


def test_a_released_case_and_a_released_estimate_are_read(release, rig):
    value, cases = (release / "estimate.avro").read_bytes(), simulated(500)
    released = fastavro.schemaless_reader(io.BytesIO(value), schema(release, "estimate"))
    rig.create_topics()
    rig.run_through([avro(case, schema(release, "case")) for case in cases])
    rig.assert_holds(cases)

    rig.produce([(rig.name.encode(), value)], rig.output)
    assert released.items() <= json.loads(rig.command("show", "--format", "json").stdout).items()
    assert "2,000 cases" in rig.command("show").stdout


@pytest.mark.parametrize("name", ["case", "estimate"])
def test_a_schema_only_gains_fields_at_its_end(release, name):
    def shape(part):
        if isinstance(part, dict):
            return {key: shape(value) for key, value in part.items() if key != "doc"}
        return list(map(shape, part)) if isinstance(part, list) else part

    old, new = (shape(schema(one, name))["fields"] for one in (release, ROOT / "schemas"))
    assert new[: len(old)] == old
    assert all("default" in field for field in new[len(old) :])


@pytest.mark.parametrize("name", record.MODELS)
def test_a_pickled_model_loads_and_goes_on(release, name):
    model, fit = pickle.loads((release / f"{name}.pickle").read_bytes())
    np.testing.assert_allclose(model.estimate().beta, fit.beta, atol=1e-8)
    np.testing.assert_allclose(fit.predict([0.5, 1]).time, model.estimate().predict([0.5, 1]).time)

    for batch in record.library_batches()[2:]:
        model.update(*batch)
    beta, se = np.load(release / "pickles_continued.npz")[name]
    assert np.isfinite(beta[5:]).all()
    np.testing.assert_allclose(model.estimate().beta, beta, atol=1e-6)
    np.testing.assert_allclose(model.estimate().se, se, atol=1e-6)

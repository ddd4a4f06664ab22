"""The exports in tests/fixtures/format* are never made again: these very bytes must open."""

import json
import tomllib

import numpy as np
import pytest

from survstream.settings import load_settings
from survstream.state.store import Store
from tests.support.cases import ROOT, as_sample, grid, simulated
from tests.support.commands import write_config
from tests.support.scenarios import NORMAL

EXPORTS = sorted((ROOT / "tests" / "fixtures").glob("format*/*.state"))


@pytest.mark.parametrize("export", EXPORTS, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_a_stored_state_opens_and_takes_more_records(durable_rig, export):
    rig, cases = durable_rig, simulated(1000)
    sections = tomllib.loads(rig.config.read_text())
    sections["model"] = tomllib.loads(export.with_suffix(".toml").read_text())["model"]
    write_config(rig.config, **sections)
    rig.command("state", "import", export)

    store = Store(load_settings(rig.config))
    state = store.load().state
    for part in ("beta", "se"):
        np.testing.assert_allclose(getattr(state.fit, part), grid(state.message, part), atol=1e-9)
    assert np.isfinite(state.fit.se).all()
    assert (state.offsets, state.progress.counts) == ({0: 1000}, {"used": 1000})

    # The state was read from a topic that is gone, so this one holds only new records.
    rig.command("state", "skip-gap", "--from-start", "--yes")
    more = [case | {"case_id": f"n{i}"} for i, case in enumerate(simulated(1500, seed=1))]
    resent = cases[:500] if store.tracking.enabled else []
    rig.produce(resent + more)
    counts = rig.start().accounted(2500 + len(resent))
    assert counts == {"used": 2500} | ({"unchanged": 500} if resent else {})

    estimate = rig.estimate_with(2500)
    assert estimate["n_events"] == as_sample(cases + more).event.sum()
    assert (grid(estimate, "se")[1:] < state.fit.se[1:]).mean() > 0.9
    errors = (grid(estimate, "beta") - NORMAL.truth(state.fit.taus)) / grid(estimate, "se")
    assert np.abs(errors[:, 1:]).max() < 3.5
    assert json.loads(rig.command("state", "show").stdout)["problem"] is None

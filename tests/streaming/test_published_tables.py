"""The service's tables, by command and by HTTP, and under a new edition of the life table."""

import json

import pytest

from tests.support import cancer_registry as registry
from tests.support.life_tables import tidy_rows, write_rows
from tests.support.rig import eventually
from tests.support.waits import newest

CASES, HEADER = list(registry.cases()), ["sex", "year", "age", "rate"]


def printed(rig, *arguments):
    lines = rig.command("table", "--format", "json", *arguments).stdout.splitlines()
    return [json.loads(line) for line in lines]


def assert_same_rows(found, expected):
    assert len(found) == len(expected) > 0
    for row, other in zip(found, expected, strict=True):
        assert (row["stratum"], row["group"]) == (other["stratum"], other["group"])
        figures = [key for key in other if key not in ("stratum", "group")]
        assert [row[k] for k in figures] == pytest.approx([other[k] for k in figures], abs=1e-9)


def followed_for_a_year(rig):
    return newest(rig)["Colon"]["tables"][0]["n_at_risk"]


def served(rig, **model):
    """A service that has counted every case."""
    batch = {"size": len(CASES), "max_wait_seconds": 0.3}
    rig.configure(model=registry.MODEL | model, batch=batch, **registry.SECTIONS)
    rig.produce(CASES)
    service = rig.start()
    sizes = {site: size for site, size in registry.SIZES.items() if size > 30}
    eventually(lambda: {site: one["n_records"] for site, one in newest(rig).items()} == sizes)
    return service


def test_the_routes_and_the_command_give_the_file_s_tables(durable_rig):
    rig, file = durable_rig, registry.write_files(durable_rig.folder)
    service, expected = served(rig), printed(rig, file)

    def ask(path):
        return json.loads(service.get(path)[1])

    assert "Life expectancy at birth" in service.log
    assert_same_rows(printed(rig), expected)
    assert_same_rows(rows := ask("/api/tables"), expected)
    assert ask("/api/tables?stratum=colon") == newest(rig)["Colon"]["tables"]
    assert service.get("/api/tables.csv") == (200, rig.command("table", "--format", "csv").stdout)
    colon = next(one for one in ask("/api/strata")["strata"] if one["name"] == "Colon")
    assert colon["tables"] == [r for r in ask("/api/tables?stratum=Colon") if not r["group"]]

    paths = ask("/openapi.json")["paths"]
    for path, kind in {"/api/tables": "application/json", "/api/tables.csv": "text/csv"}.items():
        replies = paths[path]["get"]["responses"]
        assert list(replies["200"]["content"]) == [kind]
        assert service.get(f"{path}?stratum=Eye")[0] == 404
        assert "404" in replies
    schema = paths["/api/tables"]["get"]["responses"]["200"]["content"]["application/json"]
    assert {frozenset(row) for row in rows} == {frozenset(schema["schema"]["items"]["properties"])}

    # These two standards cut the ages alike, so the same sums serve, before any new estimate.
    rig.configure(tables={"standard": "ICSS2"})
    assert_same_rows(printed(rig), printed(rig, file))
    assert printed(rig) != rows


@pytest.mark.parametrize("tracked", [True, False])
def test_next_year_s_edition_is_taken_up_and_no_case_is_lost(durable_rig, tracked):
    rig, file = durable_rig, registry.write_files(durable_rig.folder)
    served(rig, track_cases=tracked).stop()
    earlier, stored = printed(rig), rig.stored()
    regions = [[*row, region] for region in "NS" for row in tidy_rows()]
    write_rows(rig.folder / "life.csv", [[*HEADER, "region"], *regions])
    assert "table's groups" in rig.command("state", "adopt", "--yes", succeeds=False).stderr
    assert "state adopt" not in rig.command("state", "refit", succeeds=False).stderr
    revised = [[*cell, 1.2 * rate] for *cell, rate in tidy_rows(range(2000, 2010))]
    write_rows(rig.folder / "life.csv", [HEADER, *revised])

    refused = rig.start()
    assert refused.exit_code() == 1
    assert "the life table's rates" in refused.log
    assert "`survstream state adopt` and then `survstream state refit`" in refused.log
    assert rig.stored() == stored

    assert "state refit" in rig.command("state", "adopt", "--yes").stderr
    assert "next refit" in rig.command("table", succeeds=False).stderr  # not the old figures
    if not tracked:
        rig.command("state", "refit")
    service, expected = rig.start().ready(), printed(rig, file)
    assert expected != earlier
    service.until(lambda: "after 2004" not in str(list(newest(rig).values())))
    assert_same_rows(printed(rig), expected)

    if tracked:  # a case that was stored under the old edition is amended under the new
        before = followed_for_a_year(rig)
        rig.produce([case | {"time": 1.0} for case in CASES[:20]])
        service.until(lambda: followed_for_a_year(rig) < before)
        rig.produce(CASES[:20])
        service.until(lambda: followed_for_a_year(rig) == before)
        assert_same_rows(printed(rig), expected)

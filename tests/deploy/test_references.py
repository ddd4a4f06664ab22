"""The references that are generated from the code leave nothing out."""

import runpy

import pytest

from survstream.records.spec import Section
from tests.support.cases import ROOT


@pytest.fixture(scope="module")
def keys():
    return runpy.run_path(str(ROOT / "docs" / "write_keys.py"))


def test_the_page_of_keys_is_current(keys):
    written = keys["PAGE"].read_text(encoding="utf-8")
    assert written == keys["page"](), "run python docs/write_keys.py"


def test_every_key_is_described_on_that_page(keys):
    def sections(base):
        for section in base.__subclasses__():
            if section.__module__.startswith("survstream."):
                yield from (section, *sections(section))

    page = keys["page"]()
    absent = {
        f"{section.__name__}.{key}"
        for section in sections(Section)
        for key in section.model_fields
        if keys["description"](section, key) not in page
    }
    assert absent == {"ModelSpec.tables", "ModelSpec.population"}  # written as sections


class Undescribed(Section):
    size: int = 1


def test_a_key_without_a_description_is_refused(keys):
    with pytest.raises(LookupError, match=r"Undescribed\.size needs a docstring"):
        keys["description"](Undescribed, "size")

"""The references that are generated from the code leave nothing out."""

import inspect
import pkgutil
import re
import runpy

import click
import pytest

import survstream
from survstream.cli.main import main
from survstream.records.spec import Section
from tests.support.cases import ROOT

LISTED = re.findall(r"^\.\. auto\w+:: ([\w.]+)(\(\))?", (ROOT / "docs/api.md").read_text(), re.M)


def reference():
    """Each object and method on the page, and whether the page shows how to call it."""
    for name, hides_signature in LISTED:
        listed = pkgutil.resolve_name(name if "." in name else f"survstream:{name}")
        is_error = inspect.isclass(listed) and issubclass(listed, Exception)
        yield pytest.param(listed, not (hides_signature or is_error), id=name)
        for key, member in inspect.getmembers(listed):
            function = getattr(member, "fget", None) or getattr(member, "func", member)
            is_ours = str(getattr(function, "__module__", "")).startswith("survstream")
            is_shown = key[0] != "_" and ":meta private:" not in (member.__doc__ or "")
            if inspect.isroutine(function) and is_ours and is_shown:
                yield pytest.param(function, function is member, id=f"{name}.{key}")


def described(function, section):
    """The entries of a numpy-style section that have words under them."""
    found = re.search(rf"^{section}\n-+\n(.*?)(\n\n|\Z)", inspect.getdoc(function), re.M | re.S)
    entries = re.findall(r"^(\S.*?)(?: : .*)?\n +\S", found[1] if found else "", re.M)
    return {name.lstrip("*") for entry in entries for name in entry.split(", ")}


def test_the_library_reference_lists_every_public_name():
    assert set(survstream.__all__) <= {name for name, _ in LISTED}


@pytest.mark.parametrize(("documented", "is_called"), list(reference()))
def test_parameters_and_results_are_described(documented, is_called):
    assert documented.__doc__
    for name in described(documented, "Attributes") - {"model_"}:  # which only fitting sets
        assert name in documented.__dataclass_fields__
    if not is_called:
        return
    signature, said = inspect.signature(documented), described(documented, "Parameters")
    taken = set(signature.parameters) - {"self"}
    for name, parameter in signature.parameters.items():
        if parameter.kind is parameter.VAR_KEYWORD and name not in said:  # spelled out, by Unpack
            taken = taken - {name} | set(parameter.annotation.__args__[0].__annotations__)
    assert said == taken
    if not inspect.isclass(documented) and signature.return_annotation is not None:
        assert described(documented, "Returns")


def test_every_command_and_option_has_help():
    def without_help(command):
        options = [one for one in command.params if isinstance(one, click.Option)]
        yield from (f"{command.name} {one.name}" for one in (command, *options) if not one.help)
        for inner in getattr(command, "commands", {}).values():
            yield from without_help(inner)

    assert list(without_help(main)) == []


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

"""The examples of docs/extending.md, so that tests run what the page prints."""

import re
from textwrap import dedent

from tests.support.cases import ROOT


def example(name):
    names = {"__name__": __name__}
    page = (ROOT / "docs" / "extending.md").read_text(encoding="utf-8")
    for block in re.findall(r"```python\n(.*?)```", page, re.DOTALL):
        exec(dedent(block), names)
    return names[name]

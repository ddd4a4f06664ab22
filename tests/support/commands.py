"""Configuration files, and commands run in this process."""

import json

from click.testing import CliRunner

from survstream.cli.main import main


def write_config(path, **sections):
    lines = []
    for name, keys in sections.items():
        lines += [f"[{name}]", *(f"{json.dumps(k)} = {_toml(v)}" for k, v in keys.items())]
    path.write_text("\n".join(lines) + "\n", encoding="utf-8")
    return path


def _toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{json.dumps(k)} = {_toml(v)}" for k, v in value.items()) + "}"
    return json.dumps(value, default=str)  # a date is read from its text too


def survstream(*arguments, succeeds=True, charset="utf-8", **options):
    result = CliRunner(charset).invoke(
        main, list(map(str, arguments)), catch_exceptions=False, **options
    )
    assert (result.exit_code == 0) == succeeds, result.output
    return result

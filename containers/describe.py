"""Write the Boutiques descriptor from the parser: ``python -m containers.describe``."""

import argparse
import math
from pathlib import Path
from typing import Any

from funfmc_neuro._app.commands import bids_app_parser
from funfmc_neuro._app.options import Number, path
from funfmc_neuro._support.files import write_json
from funfmc_neuro._version import __version__

DESCRIPTOR = Path(__file__).with_name("funfmc-neuro.json")


def describe() -> dict[str, Any]:
    """Describe the BIDS App."""
    parser = bids_app_parser()
    actions = [
        action for action in parser._actions if action.dest not in ("help", "version", "idle")
    ]
    inputs = [_describe_input(action) for action in actions]
    return {
        "name": parser.prog,
        "description": parser.description,
        "author": "The funfmc-neuro developers",
        "tool-version": __version__,
        "schema-version": "0.5",
        "container-image": {"type": "docker", "image": f"{parser.prog}:{__version__}"},
        "command-line": " ".join([parser.prog, *(entry["value-key"] for entry in inputs)]),
        "inputs": inputs,
        "groups": [
            {
                "id": "log",
                "name": "log",
                "members": ["verbose", "quiet"],
                "mutually-exclusive": True,
            }
        ],
        "output-files": [
            {"id": "derivative", "name": "BIDS derivative", "path-template": "[OUTPUT_DIR]"}
        ],
        "tags": {"domain": ["neuroinformatics", "fmri"], "application-type": "bids"},
    }


def _describe_input(action: argparse.Action) -> dict[str, Any]:
    flag = next((own for own in action.option_strings if own.startswith("--")), None)
    name = flag[2:].replace("-", "_") if flag else action.dest
    entry: dict[str, Any] = {
        "id": name,
        "name": name,
        "description": action.help,
        "type": "String",
        "value-key": f"[{name.upper()}]",
        "optional": flag is not None,
    }
    if flag:
        entry["command-line-flag"] = flag
    if action.nargs == 0:
        entry["type"] = "Flag"
    elif action.type is path and name != "output_dir":  # a File must exist beforehand
        entry["type"] = "File"
    elif isinstance(number := action.type, Number) and not number.auto:
        entry |= {"type": "Number", "integer": number.kind is int, "minimum": number.low}
        if number.high < math.inf:
            entry["maximum"] = number.high
    if action.nargs == "+":
        entry["list"] = True
    if action.choices:
        entry["value-choices"] = list(action.choices)
    return entry


if __name__ == "__main__":
    write_json(DESCRIPTOR, describe())

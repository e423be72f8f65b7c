"""An environment in which Python has no network."""

import os
from pathlib import Path

ROOT = Path(__file__).parents[2]


def offline_environment(attempts, *, uses_checkout=True):
    """Give variables for a subprocess, whose attempts to connect go to the file `attempts`."""
    guard = Path(__file__).with_name("no_network")
    path = os.pathsep.join(map(str, [guard, ROOT] if uses_checkout else [guard]))
    return os.environ | {"PYTHONPATH": path, "NETWORK_ATTEMPTS": str(attempts)}

"""An environment in which Python has no network."""

import os
from pathlib import Path

ROOT = Path(__file__).parents[2]


def offline_environment(attempts):
    """Give variables for a subprocess, whose attempts to connect go to the file `attempts`."""
    guard = Path(__file__).with_name("no_network")
    return os.environ | {"PYTHONPATH": str(guard), "NETWORK_ATTEMPTS": str(attempts)}

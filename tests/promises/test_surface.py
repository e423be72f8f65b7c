"""A program written against a release keeps working. Lines never leave released.txt."""

import pytest

from tests.promises import surface

WRITTEN = ("file ", "key ", "column ", "attribute ", "diagnostic ")
RELEASED = surface.RELEASED.read_text().splitlines()


def test_every_released_name_and_flag_is_still_there():
    current = {*surface.python_names(), *surface.flags()}
    assert {line for line in RELEASED if not line.startswith(WRITTEN)} - current == set()


@pytest.mark.slow
def test_every_released_output_is_still_written(tmp_path):
    current = set(surface.outputs(tmp_path))
    assert {line for line in RELEASED if line.startswith(WRITTEN)} - current == set()

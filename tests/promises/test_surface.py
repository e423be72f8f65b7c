"""A program written against a release keeps working. Lines never leave released.txt."""

import pytest

from tests.promises import surface


@pytest.fixture(scope="module")
def current(tmp_path_factory):
    return {
        *surface.python_names(),
        *surface.flags(),
        *surface.outputs(tmp_path_factory.mktemp("app")),
    }


def test_all_that_was_released_is_still_there(current):
    released = surface.RELEASED.read_text().splitlines()
    assert [line for line in released if line not in current] == []

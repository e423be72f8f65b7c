"""An argument parser with the habits of BIDS Apps, and the kinds of value that it takes."""

import argparse
import math
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, NoReturn


class Parser(argparse.ArgumentParser):
    """Takes underscores for hyphens, guesses no abbreviation, and reports errors in one line."""

    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, **options)

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        words = [
            re.sub(r"^--[\w-]+", lambda option: option[0].replace("_", "-"), word)
            for word in (sys.argv[1:] if args is None else args)
        ]
        return super().parse_known_args(words, namespace)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message}. See `{self.prog} --help`.\n")


def path(text: str) -> Path:
    """Make a path absolute, so that it means the same to a worker in another folder."""
    if not text:  # usually an unset shell variable, which must not mean the current folder
        raise argparse.ArgumentTypeError("the path is empty")
    return Path(text).expanduser().absolute()


def label(text: str) -> str:
    """Accept what BIDS accepts as the value of an entity."""
    if not re.fullmatch("[A-Za-z0-9]{1,60}", text):
        raise argparse.ArgumentTypeError(f"{text!r} must be 1 to 60 letters and digits")
    return text


def cluster_name(text: str) -> tuple[int, str]:
    """Read ``2=Language``."""
    found = re.fullmatch(r"\s*0*([1-9][0-9]*)\s*=\s*(\S.*)", text, re.DOTALL)
    if found is None:
        raise argparse.ArgumentTypeError(f"{text!r} must be a number and a name, as in 2=Language")
    return int(found[1]), found[2]


class Number:
    """A finite number in a range, or else ``auto`` where that is allowed."""

    def __init__(
        self,
        kind: Callable[[str], float],
        low: float,
        high: float = math.inf,
        *,
        auto: bool = False,
    ) -> None:
        self.kind, self.low, self.high, self.auto = kind, low, high, auto

    def __call__(self, text: str) -> float | str:
        if self.auto and text == "auto":
            return text
        try:
            value = self.kind(text)
        except ValueError:
            value = math.nan
        if self.low <= value <= self.high and value != math.inf:
            return value
        noun = "a whole number" if self.kind is int else "a number"
        span = f"from {self.low} " + ("up" if self.high == math.inf else f"to {self.high}")
        raise argparse.ArgumentTypeError(f"{text!r} must be {'auto or ' * self.auto}{noun} {span}")

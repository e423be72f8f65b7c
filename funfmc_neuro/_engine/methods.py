"""The methods, by name."""

from .._defaults import MethodName
from .method import Method
from .published import Published
from .stable import Stable

METHODS: dict[MethodName, type[Method]] = {"stable": Stable, "published": Published}

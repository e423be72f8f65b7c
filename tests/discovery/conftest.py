from tests.extraction.conftest import atlas, load, load_raw, root

__all__ = ["atlas", "load", "load_raw", "root"]

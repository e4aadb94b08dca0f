"""`StateVector` and `read_snapshot`, where pickles of 0.2.0 look for them."""

from .states.reading import read_snapshot
from .states.vector import StateVector

__all__ = ["StateVector", "read_snapshot"]

"""An observer's past light cone: what is wanted of it, how a run is recorded, and the result."""

from .cone import Lightcone

__all__ = ["Lightcone"]

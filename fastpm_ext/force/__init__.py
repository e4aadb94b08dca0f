"""`kernels` and `lpt`, as `fastpm.force` has them."""

from . import kernels, lpt

__all__ = ["kernels", "lpt"]

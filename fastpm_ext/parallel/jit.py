"""numba compilation, with a disk cache that many processes can share."""

import fcntl
import hashlib
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache, partial
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core import cgutils
from numba.core.caching import CompileResultCacheImpl, FunctionCache
from numba.extending import intrinsic


class _AwayFromThePackage(CompileResultCacheImpl):
    """pip does not uninstall a cache beside the package, and the folder left over would shadow a checkout."""

    _locator_classes = sorted(CompileResultCacheImpl._locator_classes, key=lambda kind: "InTree" in kind.__name__)  # noqa: SLF001


class _LockedCache(FunctionCache):
    """Two processes that save different signatures at once can mix up numba's index; a lock prevents it."""

    _impl_class = _AwayFromThePackage

    def _index_key(self, signature: Any, codegen: Any) -> Any:
        """numba watches only a kernel's own file, but kernels inline helpers from others."""
        return *super()._index_key(signature, codegen), _digest_of_helpers(self._py_func.__module__)

    def load_overload(self, signature: Any, context: Any) -> Any:
        # A damaged or unreadable entry only costs a compilation.
        with suppress(Exception), self._lock(fcntl.LOCK_SH):
            return super().load_overload(signature, context)

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(OSError), self._lock(fcntl.LOCK_EX):
            try:
                super().save_overload(signature, compiled)
            except Exception:
                self.flush()

    @contextmanager
    def _lock(self, kind: int) -> Iterator[None]:
        with ExitStack() as stack:
            # Some cluster file systems have no locks. Reading without one is still safe enough.
            try:
                fcntl.flock(stack.enter_context(open(Path(self.cache_path, "kernels.lock"), "a+")), kind)
            except OSError:
                if kind == fcntl.LOCK_EX:
                    raise
            yield


@cache
def _digest_of_helpers(module: str) -> str:
    modules, waiting = set(), [module]
    while waiting:
        modules.add(name := waiting.pop())
        compiled = (value for value in vars(sys.modules[name]).values() if type(value).__module__.startswith("numba."))
        waiting += {value.__module__ for value in compiled if value.__module__.startswith("fastpm_ext.")} - modules
    # Constants leave no trace of where they came from, so the folder that has the shared ones always counts.
    files = {Path(str(sys.modules[name].__file__)) for name in modules} | set(Path(__file__).parent.glob("*.py"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in sorted(files))).hexdigest()


def kernel(function: Callable, **options: bool) -> Any:
    """Compile on first use, without the GIL. Floating-point operations keep their written order."""
    compiled = numba.njit(nogil=True, error_model="numpy", **options)(function)
    with suppress(RuntimeError, OSError):  # raised when no cache folder is writable
        compiled._cache = _LockedCache(function)  # noqa: SLF001
    return compiled


def inlined(function: Callable, **options: bool) -> Any:
    """A helper for kernels."""
    return numba.njit(nogil=True, error_model="numpy", forceinline=True, **options)(function)


# These neither allocate nor return arrays, so they skip reference counting, which takes most of a short loop's time.
bare_kernel, bare_inlined = partial(kernel, _nrt=False), partial(inlined, _nrt=False)
# For a helper whose `on_stack` arrays must outlive it: its text becomes part of the caller.
pasted = partial(numba.njit, inline="always")


@intrinsic(prefer_literal=True)
def on_stack(_: Any, size: Any, like: Any) -> Any:
    """An array of a constant size, with the dtype of the array `like`, valid until the calling function returns.

    The compiler knows that nothing else points there, and so can keep its items in registers.
    """
    if not isinstance(size, numba.types.IntegerLiteral):
        return None
    kind = numba.types.Array(like.dtype, 1, "C")

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array, item = context.make_array(kind)(context, builder), context.get_data_type(like.dtype)
        data = cgutils.alloca_once(builder, item, size.literal_value)
        data.align = 64  # that aligns the whole frame, so that no spilled vector straddles two cache lines
        width = cgutils.intp_t(context.get_abi_sizeof(item))
        shape = [cgutils.intp_t(size.literal_value)]
        context.populate_array(array, data=data, shape=shape, strides=[width], itemsize=width, meminfo=None)
        return array._getvalue()  # noqa: SLF001

    return kind(size, like), generate


def read_only(array: np.ndarray) -> np.ndarray:
    """A flat view. One type, whatever the user's array is, means one compilation."""
    view = array.reshape(-1).view()
    view.flags.writeable = False
    return view

"""Threads that take tasks straight from a kernel, without Python.

A thread that waits for the GIL falls asleep, and a busy host can take a millisecond to wake it. That is longer than
most tasks of a nested force. A crew stays in compiled code, and watches a few shared numbers for work.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from .jit import bare_inlined, bare_kernel
from .workers import LOOKS, begin, results_of, yield_core

Crew = np.ndarray
# Tasks are numbered through all jobs, so a thread that is late cannot draw one of a job that is over.
_DRAWN, _POSTED, _FIRST, _FUNCTION, _ARGUMENTS, _SHARES, _DISMISSED, _DONE = 0, 1, 2, 3, 4, 5, 6, 15
_SHARES_A_THREAD = 2
_WORD = ir.IntType(64)
_TASK = ir.FunctionType(ir.VoidType(), [_WORD, _WORD])
_nap = types.ExternalFunction("usleep", types.int32(types.uint32))
_of_this_thread = threading.local()


@contextmanager
def gathered(threads: int) -> Iterator[Crew]:
    """The caller and `threads` - 1 others, for kernels that call `for_each`. An inner block gets the outer one's."""
    if hasattr(_of_this_thread, "crew"):
        yield _of_this_thread.crew
        return
    crew, begun = np.zeros(_DONE + 1, np.int64), []
    crew[_SHARES] = _SHARES_A_THREAD * threads if threads > 1 else 1
    try:
        _of_this_thread.crew = crew
        for _ in range(1, threads):
            begun.append(begin(partial(_serve, crew)))
        yield crew
    finally:
        crew[_DISMISSED] = 1
        del _of_this_thread.crew
        results_of(begun)


@bare_inlined
def shares_of(crew: Crew) -> int:
    """Into how many tasks to cut even work."""
    return crew[_SHARES]


@bare_inlined
def share_of(crew: Crew, total: int, part: int) -> tuple[int, int]:
    return total * part // crew[_SHARES], total * (part + 1) // crew[_SHARES]


@intrinsic
def for_each(typing: Any, crew: Any, tasks: Any, task: Any, arguments: Any) -> Any:
    """In a kernel: `task(n, *arguments)` for each n in `range(tasks)`, begun in that order. Returns when all are done.

    `task` is a bare kernel, which cannot fail.
    """
    called = typing.resolve_function_type(task, (types.int64, *arguments), {})
    compiled = task.dispatcher.get_compile_result(called)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        packed = cgutils.alloca_once_value(builder, values[3])
        function = ir.Function(builder.module, _TASK, builder.module.get_unique_name("task"))
        function.linkage = "internal"
        body, (number, address) = ir.IRBuilder(function.append_basic_block()), function.args
        given = cgutils.unpack_tuple(body, body.load(body.inttoptr(address, packed.type)))
        given = [context.cast(body, *each) for each in zip(given, arguments, called.args[1:], strict=True)]
        callee = context.declare_function(builder.module, compiled.fndesc)
        context.call_conv.call_function(body, callee, called.return_type, called.args, [number, *given], ("noinline",))
        body.ret_void()
        context.add_linking_libs([compiled.library])
        job = (*values[:2], builder.ptrtoint(function, _WORD), builder.ptrtoint(packed, _WORD))
        return context.compile_internal(builder, _lead, types.none(crew, *[types.int64] * 3), job)

    return types.none(crew, types.int64, task, arguments), generate


def _lead(crew: Crew, tasks: int, function: int, arguments: int) -> None:
    first = crew[_POSTED]
    crew[_FIRST], crew[_FUNCTION], crew[_ARGUMENTS] = first, function, arguments
    _add(crew, _POSTED, tasks)
    while _read(crew, _DONE) < first + tasks:
        if not _try_a_task(crew):
            yield_core()


@bare_kernel
def _serve(crew: Crew) -> None:
    looks = 0
    while not _read(crew, _DISMISSED):
        looks = 0 if _try_a_task(crew) else looks + 1
        if looks > LOOKS:
            _nap(100)
        elif looks:
            yield_core()


@bare_inlined
def _try_a_task(crew: Crew) -> bool:
    """False if there is none left to begin."""
    drawn = _read(crew, _DRAWN)
    if drawn >= _read(crew, _POSTED):
        return False
    if _advance(crew, _DRAWN, drawn):
        _call(crew[_FUNCTION], drawn - crew[_FIRST], crew[_ARGUMENTS])
        _add(crew, _DONE, 1)
    return True


def _atomic(operation: Any) -> Any:
    """The code of an intrinsic on the item of an array, which its first two arguments give."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, values[0]).data
        return operation(builder, builder.gep(data, [values[1]]), *values[2:])

    return generate


@intrinsic
def _read(_: Any, crew: Any, index: Any) -> Any:
    return types.int64(crew, types.int64), _atomic(lambda builder, item: builder.load_atomic(item, "acquire", 8))


@intrinsic
def _add(_: Any, crew: Any, index: Any, step: Any) -> Any:
    generate = _atomic(lambda builder, item, step: builder.atomic_rmw("add", item, step, "acq_rel"))
    return types.int64(crew, types.int64, types.int64), generate


@intrinsic
def _advance(_: Any, crew: Any, index: Any, expected: Any) -> Any:
    """Add 1, and say so, unless another thread has been first."""

    def exchange(builder: Any, item: Any, old: Any) -> Any:
        return builder.extract_value(builder.cmpxchg(item, old, builder.add(old, _WORD(1)), "acq_rel", "acquire"), 1)

    return types.boolean(crew, types.int64, types.int64), _atomic(exchange)


@intrinsic
def _call(_: Any, function: Any, number: Any, arguments: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.call(builder.inttoptr(values[0], _TASK.as_pointer()), values[1:])

    return types.none(*[types.int64] * 3), generate

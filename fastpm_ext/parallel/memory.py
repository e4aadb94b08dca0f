"""Refusing work that cannot fit in memory, before the kernel kills it."""

from contextlib import suppress
from pathlib import Path

import psutil
from mpi4py import MPI

from .mpi import Comm, together


def available_bytes() -> int:
    """The free memory of this node, or less where a container or a batch job sets a limit."""
    limits = [psutil.virtual_memory().available]
    with suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controller, group = line.split(":", 2)
            if controller in ("", "memory"):
                root = Path("/sys/fs/cgroup", controller)
                name = "memory.limit_in_bytes" if controller else "memory.max"
                for folder in (Path(group), *Path(group).parents):
                    with suppress(OSError, ValueError):
                        limits.append(int((root / folder.relative_to("/") / name).read_text()))
    return min(limits)


def require_memory(
    comm: Comm, needed: float, task: str, remedy: str = "Use more nodes, float32, or fewer particles or cells."
) -> None:
    """Raise on every rank if the ranks of some node together need more than it has. Collective."""
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    on_node = sum(node.allgather(needed))  # type: ignore[union-attr]
    node.Free()
    with together(comm):
        if on_node > (available := available_bytes()):
            raise MemoryError(
                f"{task} needs {on_node / 1e9:.3g} GB of memory on one node, but {available / 1e9:.3g} GB are "
                f"available. {remedy}"
            )

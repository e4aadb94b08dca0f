"""Runs a command, and turns a user's mistake on any rank into one line and an exit of all ranks."""

import io
import sys
import warnings
from argparse import Namespace
from importlib import import_module

from mpi4py import MPI

from ..parallel.launchers import unconnected_tasks
from ..parallel.mpi import Comm, abort_on_uncaught_errors
from .failures import MISTAKES, one_line, require_all_failed, show_every_doubt


def dispatch(arguments: Namespace) -> int:
    comm = MPI.COMM_SELF if getattr(arguments, "alone", False) else MPI.COMM_WORLD
    failures = comm.Dup()
    abort_on_uncaught_errors()
    said: set[str] = set()  # a suite or a comparison meets the same doubt in every run
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # for a name or a symbol that the terminal lacks

    def show_warning(message: object, *_: object, **__: object) -> None:
        if comm.rank == 0 and str(message) not in said:
            said.add(str(message))
            print(f"fastpm-ext: warning: {message}", file=sys.stderr)

    with warnings.catch_warnings():
        warnings.showwarning = show_warning
        if not sys.warnoptions:  # they are the command's output, whatever the script that calls it has filtered
            show_every_doubt()
        try:
            if "alone" in arguments and not (arguments.alone or getattr(arguments, "dry_run", False)):
                _require_connected_tasks()
            return import_module(f".{arguments.command}", __package__).main(arguments, comm) or 0
        except MISTAKES as error:
            return _fail(failures, one_line(error), 1)
        except KeyboardInterrupt:
            return _fail(failures, "Interrupted.", 130)
        finally:
            failures.Free()  # MPI has only a few thousand, and a script may call this for every run


def _require_connected_tasks() -> None:
    if problem := unconnected_tasks():
        raise ValueError(f"{problem} If each task has a config of its own, pass --alone.")


def _fail(comm: Comm, message: str, status: int) -> int:
    require_all_failed(comm, message, status)
    if comm.rank == 0:
        print(f"fastpm-ext: error: {message}", file=sys.stderr)
    return status

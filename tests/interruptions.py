"""Ways in which a run is cut short."""

import inspect
import os
import signal
import sys
from contextlib import contextmanager
from itertools import count
from pathlib import Path
from unittest.mock import patch

import fastpm_ext
from fastpm_ext.support.progress import Progress

_PACKAGE = Path(fastpm_ext.__file__).parent
# The coefficients take most lines, and are all computed before anything changes.
_PASSED_OVER = tuple(str(_PACKAGE / name) for name in ("time", "steppers", "support"))


@contextmanager
def ctrl_c_at(line):
    """A KeyboardInterrupt at that line of the package, counted as they are run. Yields the counter."""
    lines, before = count(), sys.gettrace()

    def on_line(frame, event, argument):
        if event == "line" and next(lines) == line:
            raise KeyboardInterrupt
        return on_line

    def on_call(frame, event, argument):
        name = frame.f_code.co_filename
        is_ours = name.startswith(str(_PACKAGE)) and not name.startswith(_PASSED_OVER)
        # Python ignores an error in a generator that it is collecting.
        return on_line if is_ours and not frame.f_code.co_flags & inspect.CO_GENERATOR else None

    sys.settrace(on_call)
    try:
        yield lines
    finally:
        sys.settrace(before)


def after_step(step, action):
    """Of the command line, counted from 0 over all of a suite's runs."""
    steps = count()
    return patch.object(Progress, "advance", lambda *_: action() if next(steps) == step else None)


def sigterm():
    os.kill(os.getpid(), signal.SIGTERM)


def ctrl_c():
    raise KeyboardInterrupt

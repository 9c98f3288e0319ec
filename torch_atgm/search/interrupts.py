"""Keeping Ctrl-C alive through compiled code."""

import _thread
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

# In seconds: long enough to have left the callback that dropped it.
_RESEND_DELAY = 0.05


@contextmanager
def interruptible() -> Iterator[None]:
    """Ctrl-C is dropped in a callback while Numba loads a kernel, and wrapped in SystemErrors as one returns."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    report = sys.unraisablehook

    def resend(dropped: Any) -> None:
        if isinstance(dropped.exc_value, KeyboardInterrupt):
            threading.Timer(_RESEND_DELAY, _thread.interrupt_main).start()
        else:
            report(dropped)

    try:
        sys.unraisablehook = resend
        yield
    except SystemError as error:
        cause: BaseException | None = error
        while isinstance(cause, SystemError):
            cause = cause.__cause__
        if isinstance(cause, KeyboardInterrupt):
            raise cause from None
        raise
    finally:
        sys.unraisablehook = report

"""Compiling a loop with Numba, and sharing it between threads.

Such loops go entry by entry. An assignment of one array to another takes Numba seconds to compile.
"""

import hashlib
import pickle
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any, cast

import numba
import numba.core.event
from numba.core.caching import FunctionCache

# Costs times rows for each further thread. With less, it only waits for a core on which torch's idle workers spin.
_WORK_PER_THREAD = 30_000_000
_CACHE_ERRORS = OSError, EOFError, pickle.UnpicklingError


class _OptionalCache(FunctionCache):
    """A full disk, a quota or a damaged entry costs a compilation, and never the match."""

    def load_overload(self, *arguments: Any) -> Any:
        with suppress(*_CACHE_ERRORS):
            return super().load_overload(*arguments)

    def save_overload(self, *arguments: Any) -> None:
        with suppress(*_CACHE_ERRORS):
            super().save_overload(*arguments)


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    # Infinities mark forbidden and scanned columns, so "ninf" must stay out of the flags.
    return _compile(function, {"nnan", "nsz"})


def vectorised(function: Callable[..., Any]) -> Callable[..., Any]:
    """`compiled`, and free to reorder sums."""
    return _compile(function, {"nnan", "nsz", "reassoc", "contract"})


def _fingerprint(names: dict[str, Any]) -> str:
    """Of the constants and the compiled functions that a module has at hand, and of the options set here."""
    parts = [Path(__file__).read_text()]
    for name, value in names.items():
        source = getattr(value, "__wrapped__", None)
        if isinstance(value, int | float | tuple):
            parts.append(f"{name}={value!r}")
        elif type(value).__module__.startswith("numba") and source and source.__globals__ is not names:
            parts += [source.__qualname__, Path(source.__code__.co_filename).read_text()]
    return hashlib.sha256("".join(parts).encode()).hexdigest()[:8]


def _compile(function: Callable[..., Any], flags: set[str]) -> Callable[..., Any]:
    options: dict[str, Any] = {"nogil": True, "fastmath": flags, "error_model": "numpy", "no_cfunc_wrapper": True}
    # Numba's cache watches only the function's own file, and is found by this name.
    function.__qualname__ += f"_{_fingerprint(function.__globals__)}"
    loop: Any = numba.njit(**options)(function)
    with suppress(RuntimeError, OSError):  # neither the install nor the user's cache folder is writable
        loop._cache = _OptionalCache(function)  # as `cache=True` does, which has no such option
    return cast(Callable[..., Any], loop)


def share_out(loop: Callable[..., None], *arguments: Any, work: int, threads: int) -> None:
    """Run ``loop(*arguments, first, stride)`` on as many of the `threads` as the `work` pays for."""
    threads = min(threads, 1 + work // _WORK_PER_THREAD)
    if threads <= 1:
        loop(*arguments, 0, 1)
        return
    # A pool per call, not Numba's parallel mode: neither its threads nor a kept pool survive a fork.
    with ThreadPoolExecutor(threads - 1) as pool:
        others = [pool.submit(loop, *arguments, first, threads) for first in range(1, threads)]
        loop(*arguments, 0, threads)
        for other in others:
            other.result()


def on_first_compilation(announce: Callable[[], object]) -> None:
    """Call `announce` once, when a loop is not in the cache and has to be compiled."""
    waiting = [announce]

    class Listener(numba.core.event.Listener):
        def on_start(self, _: object) -> None:
            while waiting:
                waiting.pop()()

        def on_end(self, _: object) -> None:
            """Nothing is left to say."""

    numba.core.event.register("numba:compile", Listener())

"""Ctrl-C, and other signals whose handlers raise, are held back from code that cannot take an exception.

Python runs a handler in whatever Python code comes next. After a kernel, that is the code with which numba wraps the
arrays that it returns. Numba does not look for an error there, and so crashes or raises SystemError. An interrupted
import or lock can likewise be left half done. A signal that arrives in such code waits for the solve's next pulse.
"""

import signal
import sys
import threading
from collections.abc import Callable
from types import FrameType
from typing import Any

_Handler = Callable[[int, FrameType | None], Any]

# Ctrl-C, a scheduler's notice, and the alarm with which scripts set a timeout. Windows has no alarm.
_SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGALRM") if hasattr(signal, name)]
# By the start of a module's name. A kernel that returns a named tuple calls its constructor.
_FRAGILE = ("numba.", "llvmlite.", "namedtuple_", "importlib.", "threading", "concurrent.")

held: list[tuple[_Handler, int]] = []


def release_signals() -> None:
    """Run the handlers that were held back. As in Python itself, only the main thread does."""
    while held and threading.current_thread() is threading.main_thread():
        handler, number = held.pop(0)
        handler(number, sys._getframe(1))


def call_unguarded(function: Callable[[Any], object], argument: object) -> None:
    """For the caller's own code, which may wait for ever. No signal is held back from it."""
    function(argument)


class SafeSignals:
    """Inside a `with`, the handlers that are in place run at once where that is safe, and otherwise are held back."""

    def __enter__(self) -> None:
        self._caller: FrameType | None = sys._getframe(1)
        self._handlers: dict[int, _Handler] = {}
        for number in _SIGNALS if threading.current_thread() is threading.main_thread() else ():
            if callable(handler := signal.getsignal(number)):
                self._handlers[number] = handler
                signal.signal(number, self._receive)

    def __exit__(self, *_: object) -> None:
        self._caller = None
        for number, handler in self._handlers.items():
            if signal.getsignal(number) == self._receive:  # unless a listener has put in its own
                signal.signal(number, handler)
        release_signals()

    def _receive(self, number: int, frame: FrameType | None) -> None:
        call = self._handlers[number], number
        if call in held:
            held.remove(call)
        if self._is_fragile(frame):
            held.append(call)
        else:
            self._handlers[number](number, frame)

    def _is_fragile(self, frame: FrameType | None) -> bool:
        is_fragile = False
        while self._caller and frame and frame is not self._caller:
            if frame.f_code is call_unguarded.__code__:
                return False
            is_fragile |= str(frame.f_globals.get("__name__")).startswith(_FRAGILE)
            frame = frame.f_back
        return is_fragile

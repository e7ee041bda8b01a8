"""Who may stop a solve that Python drives: a callback, the clock, and Ctrl-C."""

import reprlib
import signal
import threading
import time
import warnings
from collections.abc import Callable
from typing import Any, Self, TypeVar

import numpy as np

from jaxcg import _validation
from jaxcg._core._status import Status
from jaxcg._results import Iterate

T = TypeVar("T")


class Watcher:
    """A context around one call. It raises a `KeyboardInterrupt` on leaving, if there was one.

    Once the solve has `begun`, a first Ctrl-C is held back, except within the user's own code. The
    driver can then end with a whole state. A second one raises at once.

    Attributes:
        stop: The status with which the driver is to end as soon as it can, or None.
        result: What the exception is to carry.
    """

    def __init__(self, callback: Callable[[Iterate], Any] | None, maxtime: float | None) -> None:
        self.callback, self.maxtime = callback, maxtime
        self.stop: Status | None = None
        self.result: Any = None
        self._deadline, self._is_holding = np.inf, False
        self._interrupt: KeyboardInterrupt | None = None
        self._handler: Any = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: Any, error: BaseException | None, traceback: Any) -> None:
        if self._handler is not None:
            signal.signal(signal.SIGINT, self._handler)
        if isinstance(raised := error or self._interrupt, KeyboardInterrupt):
            raised.result = self.result  # type: ignore[attr-defined]
            if error is None:
                raise raised

    def begin(self, spent: float = 0) -> None:
        """Start the clock at `spent` seconds. Hold back Ctrl-C, which only the main thread gets."""
        if self.maxtime is not None:
            self._deadline = time.perf_counter() + self.maxtime - spent
        handler = signal.getsignal(signal.SIGINT)
        if callable(handler) and threading.current_thread() is threading.main_thread():
            self._handler, self._is_holding = handler, True
            signal.signal(signal.SIGINT, self._on_signal)

    @property
    def seconds_left(self) -> float:
        """Until `maxtime`."""
        return self._deadline - time.perf_counter()

    def look_at_clock(self) -> None:
        """Ask for the end if the time is up."""
        if self.stop is None and self.seconds_left <= 0:
            self.stop = Status.MAX_TIME

    def show(self, iterate: Iterate) -> None:
        """Call the callback, unless the solve is ending already."""
        if self.callback is None or self.stop is not None:
            return
        try:
            answer = self.call(self.callback, iterate)
        except StopIteration:  # SciPy's way.
            answer = True
        if getattr(answer, "size", 1) > 1:
            raise TypeError(
                "callback must return True to stop the solve, or None to go on, but returned "
                f"{_validation.layout(answer)}."
            )
        if answer:
            if not (isinstance(answer, bool) or getattr(answer, "dtype", None) == np.bool_):
                warnings.warn(
                    f"The callback returned {reprlib.repr(answer)}, which counts as true and stops "
                    "the solve. Return None to go on, or True to stop without this warning.",
                    stacklevel=1,
                )
            self.stop = self.stop or Status.CALLBACK

    def call(self, function: Callable[[Any], T], argument: Any) -> T | None:
        """What the user's function returns, or None if Ctrl-C has cut it short."""
        try:
            self._is_holding = False
            return function(argument)
        except KeyboardInterrupt as interrupt:
            self._keep(interrupt)
            return None
        finally:
            self._is_holding = True

    def _on_signal(self, *arguments: Any) -> None:
        try:
            self._handler(*arguments)
        except KeyboardInterrupt as interrupt:
            if not self._is_holding:
                raise
            self._keep(interrupt)

    def _keep(self, interrupt: KeyboardInterrupt) -> None:
        if self._interrupt is not None:
            raise interrupt
        self._interrupt, self.stop = interrupt, Status.INTERRUPTED

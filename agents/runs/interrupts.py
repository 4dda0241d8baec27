"""Delaying Ctrl-C until the training is in a state that can be saved."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def deferred_interrupts() -> Iterator[Callable[[], None]]:
    """Yield a function that raises KeyboardInterrupt once SIGINT or SIGTERM has come.

    A second signal raises at once.
    """
    came: list[int] = []

    def raise_if_interrupted() -> None:
        if came:
            raise KeyboardInterrupt

    def note(number: int, _frame: object) -> None:
        raise_if_interrupted()
        came.append(number)

    defaults: dict[int, Callable[..., object] | int] = {
        signal.SIGINT: signal.default_int_handler,
        signal.SIGTERM: signal.SIG_DFL,
    }
    may_handle = threading.current_thread() is threading.main_thread()
    ours = {n: h for n, h in defaults.items() if may_handle and signal.getsignal(n) == h}
    try:
        for number in ours:
            signal.signal(number, note)
        yield raise_if_interrupted
    finally:
        for number, handler in ours.items():
            signal.signal(number, handler)

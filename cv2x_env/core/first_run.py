"""Making the first run, which has to compile, shorter and less puzzling."""

import gc
import importlib
import logging
import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numba
from numba.core import event
from numba.core.dispatcher import Dispatcher

from .compiling import PACKAGES
from .threads import default_threads

_NOTICE = "cv2x: compiling, which takes a while and is needed only once"
_HELPER = f"from {__name__} import _serve; _serve()"
_may_start_helpers = False  # A library call starts no process that its caller did not ask for.


class _Listener(event.Listener):
    """Says once that our kernels are compiling, and keeps Numba quiet and quick meanwhile.

    Numba logs every bytecode at DEBUG. It also makes many objects that live on, so collecting
    garbage only costs time. It holds a lock while it compiles, so no two threads are in here.
    """

    def __init__(self) -> None:
        self._depth = 0
        self._has_said = False
        self._restore = ExitStack()

    def on_start(self, started: event.Event) -> None:
        module = started.data["dispatcher"].py_func.__module__
        is_ours = str(module).startswith(PACKAGES)
        if not self._depth and is_ours:
            if not self._has_said:
                self._has_said = True
                # The notice goes out in one write, because several workers may share the terminal.
                print(f"{_NOTICE}\n", end="", file=sys.stderr, flush=True)
            if gc.isenabled():
                gc.disable()
                self._restore.callback(gc.enable)
            if (logger := logging.getLogger("numba")).level == logging.NOTSET:
                logger.setLevel(max(logger.getEffectiveLevel(), logging.INFO))
                self._restore.callback(logger.setLevel, logging.NOTSET)
        self._depth += bool(self._depth or is_ours)

    def on_end(self, _event: event.Event) -> None:
        self._depth = max(self._depth - 1, 0)
        if not self._depth:
            self._restore.close()


event.register("numba:compile", _Listener())


@contextmanager
def as_a_command() -> Iterator[None]:
    """Let `compiling_meanwhile` start a helper process, which only our commands may do."""
    global _may_start_helpers
    _may_start_helpers = True
    try:
        yield
    finally:
        _may_start_helpers = False


@contextmanager
def compiling_meanwhile(kernel: Callable[..., object], *arguments: object) -> Iterator[None]:
    """While the block runs, another process compiles a kernel into the cache, if it is missing."""
    is_main = threading.current_thread() is threading.main_thread()
    if not (
        _may_start_helpers and is_main and _is_missing(kernel) and default_threads(1 << 40) > 1
    ):
        yield
        return
    request = (kernel.__module__, kernel.__name__, tuple(map(numba.typeof, arguments)))
    quiet, variables = subprocess.DEVNULL, os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    command = [sys.executable, "-P", "-c", _HELPER]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stderr=quiet, env=variables) as helper:
        assert helper.stdin is not None
        helper.stdin.write(pickle.dumps(request))
        helper.stdin.close()
        try:
            yield  # If the helper fails, this process compiles the kernel when it is called.
        except BaseException:
            helper.kill()
            raise


def _is_missing(kernel: Callable[..., object]) -> bool:
    folder = kernel.stats.cache_path if isinstance(kernel, Dispatcher) else None
    return folder is not None and not any(Path(folder).glob(f"*.{kernel.__qualname__}-*.nbi"))


def _serve() -> None:
    gc.disable()
    # This pickle comes from the process that started this one.
    module, name, types = pickle.load(sys.stdin.buffer)
    getattr(importlib.import_module(module), name).compile(types)
    os._exit(0)  # The parent is waiting, and there is nothing to clean up.

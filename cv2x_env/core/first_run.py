"""Making a command's first run, which has to compile, shorter and less puzzling."""

import gc
import importlib
import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numba
from numba.core import event
from numba.core.dispatcher import Dispatcher

from .threads import default_threads

_HELPER = f"from {__name__} import _serve; _serve()"
_may_start_helpers = False  # a library call starts no process that its caller did not ask for


class _Listener(event.Listener):
    """Numba makes many objects that live on, so collecting garbage meanwhile only costs time."""

    def __init__(self, say: Callable[[], object]) -> None:
        self._say, self._depth, self._has_said, self._collected = say, 0, False, False

    def on_start(self, _event: event.Event) -> None:
        if not self._has_said:
            self._has_said = True
            self._say()
        if not self._depth:
            self._collected = gc.isenabled()
            gc.disable()
        self._depth += 1

    def on_end(self, _event: event.Event) -> None:
        self._depth -= 1
        if not self._depth and self._collected:
            gc.enable()


@contextmanager
def as_a_command(say: Callable[[], object]) -> Iterator[None]:
    """Call `say` when compiling begins, and let `compiling_meanwhile` use another core."""
    global _may_start_helpers
    _may_start_helpers = True
    try:
        with event.install_listener("numba:compile", _Listener(say)):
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
            yield  # should the helper fail, the kernel is compiled here when it is called
        except BaseException:
            helper.kill()
            raise


def _is_missing(kernel: Callable[..., object]) -> bool:
    folder = kernel.stats.cache_path if isinstance(kernel, Dispatcher) else None
    return folder is not None and not any(Path(folder).glob(f"*.{kernel.__qualname__}-*.nbi"))


def _serve() -> None:
    gc.disable()
    module, name, types = pickle.load(sys.stdin.buffer)  # from the process that started this one
    getattr(importlib.import_module(module), name).compile(types)
    os._exit(0)  # its parent is waiting, and there is nothing to clean up

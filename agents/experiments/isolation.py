"""Running users' code in a new process, so that nothing it imports or patches outlives its run.

On Linux that process is a fork of multiprocessing's fork server, which has imported `preload.py`
and none of the user's modules. Elsewhere it is spawned. Pickles pass only between this process
and its children.
"""

import atexit
import contextlib
import gc
import io
import multiprocessing
import os
import pickle
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Mapping, Sequence
from importlib.machinery import ModuleSpec
from multiprocessing.connection import Connection, wait
from multiprocessing.process import BaseProcess
from typing import Any, TypeVar
from unittest import mock

import cloudpickle
import numpy as np

from cv2x_env import ScenarioWarning
from cv2x_env.core.scenario import warn

from ..users_code import Reference

Answer = TypeVar("Answer")
WARM_UP_VARIABLE = "CV2X_WARM_UP"
# The libraries of macOS do not survive a fork.
_START_METHOD = "forkserver" if sys.platform == "linux" else "spawn"
_ATTEMPTS = 2  # A process may have been killed only because another run held the memory.
_STARTING = threading.Lock()
_RUNNING: set[BaseProcess] = set()


class RunError(ValueError):
    """The work raised an exception, or its process died."""


def in_new_process(
    work: Callable[[], Answer], imports: Sequence[Reference] = (), environment: str = ""
) -> Answer:
    """Return what `work()` returns in a new process, and repeat our own warnings from there.

    Args:
        work: The function to call. It is pickled by value if it cannot be imported.
        imports: The modules to import there first.
        environment: The id of the environment whose kernels the fork server loads, if that server
            has not started yet.
    """
    for _ in range(_ATTEMPTS):
        receiver, sender = multiprocessing.Pipe(duplex=False)
        with sender:
            process = _start(cloudpickle.dumps(work), imports, environment, sender)
        try:
            with receiver, contextlib.suppress(EOFError):
                if receiver in wait([receiver, process.sentinel]):
                    answer, error, warned = pickle.loads(receiver.recv_bytes())
                    process.join()
                    break
        finally:
            process.terminate()
            process.join()
            _RUNNING.discard(process)
        if process.exitcode == -signal.SIGTERM:
            raise RunError("its process was stopped")
    else:
        raise RunError("its process was killed")
    for message in warned:
        warn(message)
    if error:
        raise RunError(error)
    return answer


def stop_processes() -> None:
    """End the child processes that other threads are waiting for."""
    for process in list(_RUNNING):
        process.terminate()


def _start(
    work: bytes, imports: Sequence[Reference], environment: str, sender: Connection
) -> BaseProcess:
    context: Any = multiprocessing.get_context(_START_METHOD)
    with _STARTING:
        if _START_METHOD == "forkserver":
            context.set_forkserver_preload([f"{__package__}.preload"])
        arguments = (cloudpickle.dumps(imports), work, dict(os.environ), sender)
        process = context.Process(target=_serve, args=arguments)
        # Dask's workers are daemons, which multiprocessing forbids to have children.
        multiprocessing.current_process().daemon = False
        # The server must import no file of the current folder in place of a library.
        variables = {WARM_UP_VARIABLE: environment, "PYTHONSAFEPATH": "1"}
        added = variables.keys() - os.environ
        os.environ.update({name: variables[name] for name in added})
        # Under this spec the child does not run the user's script again.
        spec = ModuleSpec("__main__", None)
        try:
            with mock.patch.object(sys.modules["__main__"], "__spec__", spec, create=True):
                process.start()
        finally:
            for name in added:
                del os.environ[name]
        _RUNNING.add(process)
    return process


def _serve(imports: bytes, work: bytes, variables: Mapping[str, str], sender: Connection) -> None:
    """Do the work in the child process, and send its answer, error and warnings to the parent."""
    threading.Thread(target=_end_with_parent, daemon=True).start()
    os.environ.clear()
    os.environ.update(variables)
    # Forks would all draw the same global random numbers. Python reseeds only its own generator.
    np.random.seed()  # noqa: NPY002
    if torch := sys.modules.get("torch"):
        torch.seed()
    # A .pyc file would hide an edit that is made within the same second and keeps the file's size.
    sys.dont_write_bytecode = True
    warned: list[str] = []
    show: Callable[..., None] = warnings.showwarning

    def note(message: Warning | str, category: type[Warning], *rest: object) -> None:
        if issubclass(category, ScenarioWarning):
            warned.append(str(message))
        else:
            show(message, category, *rest)

    warnings.showwarning = note  # type: ignore[assignment]
    try:
        for module in pickle.loads(imports):
            module.load()
        ending = cloudpickle.dumps((pickle.loads(work)(), "", warned))
    except (Exception, SystemExit, KeyboardInterrupt) as error:
        if os.environ.get("CV2X_TRACEBACK"):
            sys.excepthook(*sys.exc_info())
        reason = str(error) if isinstance(error, ValueError) else ""
        ending = pickle.dumps((None, reason or repr(error), warned))
    sender.send_bytes(ending)
    # A fork skips Python's usual clean-up, so a log that the user's code left open would be lost.
    atexit._run_exitfuncs()
    for file in (one for one in gc.get_objects() if issubclass(type(one), io.IOBase)):
        with contextlib.suppress(Exception):
            file.flush()


def _end_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)

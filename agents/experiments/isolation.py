"""Running users' code in a new process, so that nothing it imports or patches outlives its run.

On Linux the runs of one entry are forks of a server that has imported their libraries. The server
runs none of the user's own code, so each run still executes that anew.
"""

import atexit
import contextlib
import functools
import gc
import importlib
import importlib.util
import io
import os
import pickle
import signal
import subprocess
import sys
import tempfile
import threading
import time
import warnings
import weakref
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from multiprocessing.connection import Connection, Pipe
from pathlib import Path
from typing import Generic, NoReturn, TypeVar

import cloudpickle
import numpy as np

from cv2x_env import ScenarioWarning
from cv2x_env.benchmark.identity import is_library, module_file

Answer = TypeVar("Answer")
_FORKS = sys.platform == "linux"  # macOS's own libraries do not survive a fork
_ATTEMPTS = 2  # a kill may have been for want of memory that another run held
_MAX_SERVERS, _IDLE_S, _POLL_S = 3, 60, 0.02
# The parent reports a Ctrl-C, and ends a child that has not yet begun its work.
_START = (
    "import signal, sys; signal.signal(signal.SIGINT, signal.SIG_IGN); "
    "sys.path[:] = {path!a}; from {module} import {function} as main; main(*{arguments!a})"
)


class RunError(ValueError):
    """The work raised, or its process died."""


@dataclass(frozen=True)
class Preload:
    """What the runs of one entry share. Those of one `name` get one server."""

    name: str
    modules: Sequence[str] = field(compare=False)  # the user's: not shared, even if installed
    first_imports: Sequence[str] = field(compare=False)
    warm_up: Callable[[], object] | None = field(default=None, compare=False)  # our code alone


@dataclass(frozen=True)
class _Ending(Generic[Answer]):
    """What a child leaves."""

    answers: list[Answer]  # one, unless it failed
    error: str
    warned: list[str]
    libraries: list[str]  # that it had to import
    variables: dict[str, str]  # of the environment, which those may have read


def in_new_process(
    work: Callable[[], Answer], preload: Preload | None = None
) -> tuple[Answer, list[str]]:
    """Return what `work()` returns, and the texts of our own warnings on the way.

    Pickles pass only between this process and its children, where no other user can write.
    """
    server = None
    if preload and _FORKS:
        context = (threading.get_ident(), Path.cwd(), *sys.path, *os.environ.items())
        server = _server(preload, context)
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "work").write_bytes(cloudpickle.dumps(work))
        for _ in range(_ATTEMPTS):
            if server and preload:
                server.run(folder, preload)
            else:
                _spawn(folder)
            if Path(folder, "outcome").exists():
                break
        else:
            raise RunError("its process was killed")
        ending: _Ending[Answer] = pickle.loads(Path(folder, "outcome").read_bytes())
    if server:
        server.libraries, server.variables = ending.libraries, ending.variables
    if not ending.answers:
        raise RunError(ending.error)
    return ending.answers[0], ending.warned


def stop_servers() -> None:
    """End those of this process now. One that is left alone ends after a minute."""
    _server.cache_clear()


def _start(function: str, *arguments: str | int, keeps: Sequence[int] = ()) -> subprocess.Popen:
    path = list(map(str, sys.path))
    code = _START.format(path=path, module=__name__, function=function, arguments=arguments)
    return subprocess.Popen([sys.executable, "-c", code], stdin=subprocess.DEVNULL, pass_fds=keeps)


def _spawn(folder: str) -> None:
    with _start("serve", folder, os.getpid()) as child:
        try:
            child.wait()
        finally:
            child.kill()


class _Server:
    """The parent's side of a fork server."""

    def __init__(self) -> None:
        self.libraries: Sequence[str] = ()  # that the last run had to import
        self.variables: Mapping[str, str] = {}
        self._process: subprocess.Popen | None = None

    def run(self, folder: str, preload: Preload) -> None:
        """Return when the fork has ended, or the server has."""
        steps: list[Callable[[], object]] = []
        if self._process is None or self._process.poll() is not None:
            self._connection, theirs = Pipe()
            with theirs:
                self._process = _start("_fork_runs", theirs.fileno(), keeps=[theirs.fileno()])
            self._stop = weakref.finalize(self, _stop, self._connection, self._process)
            self._is_warm = False
            steps.append(functools.partial(_import_first, preload.first_imports, preload.modules))
        steps.append(functools.partial(_import, self.libraries, preload.modules, self.variables))
        if preload.warm_up and not self._is_warm:
            self._is_warm = True
            steps.append(preload.warm_up)
        try:
            self._connection.send_bytes(cloudpickle.dumps((folder, steps)))
            self._connection.recv_bytes()
        except (EOFError, ConnectionError):
            self._stop()
        except BaseException:
            self._stop()
            raise


@functools.lru_cache(_MAX_SERVERS)
def _server(_preload: Preload, _context: tuple[object, ...]) -> _Server:
    return _Server()


def _stop(connection: Connection, process: subprocess.Popen) -> None:
    connection.close()  # at which it kills its fork
    try:
        process.wait(1)
    except subprocess.TimeoutExpired:  # it is importing
        process.kill()
        process.wait()


def _import_first(names: Sequence[str], users: Sequence[str]) -> None:
    """Up to the first that is no library, since that may set up those after it."""
    for name in names:
        package = name.partition(".")[0]
        found = importlib.util.find_spec(package)
        if not (found and is_library(package, found.origin)):
            return
        _import([name], users, {})


def _import(names: Sequence[str], users: Sequence[str], variables: Mapping[str, str]) -> None:
    before, packages = dict(os.environ), {name.partition(".")[0] for name in users}
    changed = {key: value for key, value in variables.items() if before.get(key) != value}
    os.environ.update(changed)
    for name in names:
        if name.partition(".")[0] not in packages:
            with contextlib.suppress(Exception):  # the run that needs it will say why
                importlib.import_module(name)
    for key in changed:
        del os.environ[key]
    os.environ.update(before)


def _fork_runs(handle: int) -> None:
    """The server's side. It starts no thread."""
    connection, server = Connection(handle), os.getpid()
    with contextlib.suppress(EOFError, ConnectionError):
        while connection.poll(_IDLE_S):
            folder, steps = pickle.loads(connection.recv_bytes())
            for step in steps:
                with contextlib.suppress(Exception):  # a run will meet the same fault, and say it
                    step()
            sys.stdout.flush()
            gc.freeze()  # so that a fork neither copies nor collects what it inherits
            if not (fork := os.fork()):
                connection.close()
                _reseed()
                serve(folder, server)
                _exit_quickly()
            while not os.waitpid(fork, os.WNOHANG)[0]:
                if connection.poll(_POLL_S):  # the parent has gone, or given up
                    os.kill(fork, signal.SIGKILL)
            connection.send_bytes(b"")
    os._exit(0)


def _exit_quickly() -> NoReturn:
    """End as Python does, but without taking the libraries apart, which outlasts a short run."""
    if sum(not thread.daemon for thread in threading.enumerate()) > 1:
        sys.exit()
    atexit._run_exitfuncs()
    files = (one for one in gc.get_objects() if issubclass(type(one), io.IOBase))
    for file in (*files, sys.stdout, sys.stderr):
        with contextlib.suppress(Exception):
            file.flush()
    os._exit(0)


def _reseed() -> None:
    """Forks would all draw the same from the global generators. Python sees to its own."""
    np.random.seed()  # noqa: NPY002
    if torch := sys.modules.get("torch"):
        torch.seed()


def serve(folder: str, parent: int) -> None:
    """The run's side."""
    threading.Thread(target=_end_with, args=(parent,), daemon=True).start()
    answers, error, warned = [], "", []
    inherited, show = set(sys.modules), warnings.showwarning

    def note(message: Warning | str, category: type[Warning], *rest: object) -> None:
        if issubclass(category, ScenarioWarning):
            warned.append(str(message))
        else:
            show(message, category, *rest)  # type: ignore[arg-type]

    warnings.showwarning = note  # type: ignore[assignment]
    try:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        work = pickle.loads(Path(folder, "work").read_bytes())
        sys.dont_write_bytecode = True  # a .pyc file hides an edit of the same second and length
        answers.append(work())
    except (Exception, SystemExit, KeyboardInterrupt) as raised:
        if os.environ.get("CV2X_TRACEBACK"):
            sys.excepthook(*sys.exc_info())
        error = str(raised) if isinstance(raised, ValueError) else repr(raised)
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    new = [name for name in list(sys.modules) if name not in inherited and module_file(name)]
    ending = _Ending(answers, error, warned, list(filter(is_library, new)), dict(os.environ))
    Path(folder, "partial").write_bytes(pickle.dumps(ending))
    Path(folder, "partial").replace(Path(folder, "outcome"))


def _end_with(parent: int) -> None:
    if sys.platform == "win32":
        import _winapi

        handle = _winapi.OpenProcess(_winapi.SYNCHRONIZE, False, parent)
        _winapi.WaitForSingleObject(handle, _winapi.INFINITE)
    else:
        while os.getppid() == parent:
            time.sleep(0.2)
    os._exit(1)

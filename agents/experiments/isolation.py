"""Running users' code in a new process, so that nothing it imports or patches outlives its run."""

import functools
import os
import pickle
import subprocess
import sys
import tempfile
import threading
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import cloudpickle

Answer = TypeVar("Answer")
_ATTEMPTS = 2  # a kill may have been for want of memory that another run held
_START = "import sys; sys.path[:] = sys.argv[2:]; from {} import serve; serve(sys.argv[1])"


class RunError(ValueError):
    """The work raised, or its process died."""


def in_new_process(work: Callable[[], Answer]) -> tuple[Answer, list[str]]:
    """Return what `work()` returns, and the texts of our own warnings on the way.

    Pickles pass only between this process and its child, in a folder that no other user can write.
    """
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "work").write_bytes(cloudpickle.dumps(work))
        command = [sys.executable, "-c", _START.format(__name__), folder, *sys.path]
        for _ in range(_ATTEMPTS):
            with subprocess.Popen(command, stdin=subprocess.PIPE) as child:
                child.wait()
            if Path(folder, "outcome").exists():
                break
        else:
            raise RunError("its process was killed")
        error, answer, warned = pickle.loads(Path(folder, "outcome").read_bytes())
    if error is not None:
        raise RunError(error)
    return answer, warned


def serve(folder: str) -> None:
    """The child's side."""
    from cv2x_env import ScenarioWarning

    threading.Thread(target=_end_with_parent, daemon=True).start()
    try:
        work = pickle.loads(Path(folder, "work").read_bytes())
    except KeyboardInterrupt:  # its imports take seconds, and the parent reports a Ctrl-C
        work = functools.partial(sys.exit, "interrupted")
    sys.dont_write_bytecode = True  # a .pyc file hides an edit of the same second and length
    error, answer, warned, show = None, None, [], warnings.showwarning

    def note(message: Warning | str, category: type[Warning], *rest: object) -> None:
        if issubclass(category, ScenarioWarning):
            warned.append(str(message))
        else:
            show(message, category, *rest)  # type: ignore[arg-type]

    warnings.showwarning = note  # type: ignore[assignment]
    try:
        answer = work()
    except (Exception, SystemExit, KeyboardInterrupt) as raised:
        if os.environ.get("CV2X_TRACEBACK"):
            sys.excepthook(*sys.exc_info())
        error = str(raised) if isinstance(raised, ValueError) else repr(raised)
    Path(folder, "partial").write_bytes(pickle.dumps((error, answer, warned)))
    Path(folder, "partial").replace(Path(folder, "outcome"))


def _end_with_parent() -> None:
    os.read(sys.stdin.fileno(), 1)  # returns when the parent has died, and so closed the pipe
    os._exit(1)

"""The `cv2x` command."""

import os
import pkgutil
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from cv2x_env import __version__
from cv2x_env.core.extras import MissingExtraError, needs_extra
from cv2x_env.core.first_run import as_a_command

_COMMANDS = {
    "demo": "Train the paper's DQN and its federated system, beside its baselines.",
    "list": "Describe every built-in policy and task.",
    "settings": "List the settings of an environment or a learner.",
    "train": "Train a learner into a run folder.",
    "evaluate": "Evaluate a policy on evaluation drops.",
    "plot": "Plot the delivery, SINR and latency of messages, and how each agent is served.",
    "render": "Draw the road while a policy runs, as a picture or an animation.",
    "trace": "Say what a traffic trace holds, and what would spoil a run on it.",
    "benchmark": "Train and evaluate each policy on each task and seed, and write a report.",
    "sweep": "Compare policies as one setting varies.",
    "report": "Merge results into one report.",
    "reproduce": "Regenerate a paper's figures, and test its claims.",
    "tune": "Fit a hand-written baseline's parameters to a scenario.",
    "speed": "Measure speed and memory.",
}
_INTERRUPTED = 130


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command and return its exit code. Bad input gets one line on standard error."""
    try:
        with needs_extra("agents"), _warnings_as_lines(), as_a_command():
            return _dispatch(sys.argv[1:] if arguments is None else arguments)
    except KeyboardInterrupt as interrupt:
        return _fail(f"interrupted: {interrupt}" if interrupt.args else "interrupted", _INTERRUPTED)
    except (ValueError, OSError, MemoryError, MissingExtraError) as error:
        if os.environ.get("CV2X_TRACEBACK"):
            raise
        if isinstance(error, OSError) and error.filename:
            return _fail(f"{error.filename}: {error.strerror}", 1)
        return _fail(str(error) or type(error).__name__, 1)


@contextmanager
def _warnings_as_lines() -> Iterator[None]:
    shown: set[str] = set()

    def show(message: Warning | str, *_: object, **__: object) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            print(f"cv2x: warning: {' '.join(str(message).split())}", file=sys.stderr)

    with warnings.catch_warnings():
        warnings.showwarning = show
        yield


def _dispatch(arguments: Sequence[str]) -> int:
    import cyclopts

    if arguments and arguments[0] in _COMMANDS:  # cyclopts would hide a missing package.
        pkgutil.resolve_name(_import_path(arguments[0]))

    app = cyclopts.App(
        name="cv2x",
        help="Multi-agent RL for cellular V2X: train, evaluate, compare and draw policies.",
        version=__version__,
        default_parameter=cyclopts.Parameter(negative=()),
        result_action="return_value",
    )
    # Commands are registered by their import paths, so that each imports only what it needs.
    for name, summary in _COMMANDS.items():
        app.command(_import_path(name), name=name, help=summary)
    try:
        command, bound, _ = app.parse_args([*arguments], exit_on_error=False, print_error=False)
    except cyclopts.CycloptsError as error:
        return _fail(str(error), 2)
    command(*bound.args, **bound.kwargs)
    return 0


def _import_path(name: str) -> str:
    is_experiment = name in ("benchmark", "sweep")
    return f"{__package__}.compare:{name}" if is_experiment else f"{__package__}.{name}:command"


def _fail(message: str, code: int) -> int:
    print(f"cv2x: {' '.join(message.split())}", file=sys.stderr)
    return code

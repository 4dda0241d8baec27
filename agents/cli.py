"""The `cv2x` command."""

import importlib
import os
import sys
from collections.abc import Sequence

from cv2x_env import __version__
from cv2x_env.extras import MissingExtraError, needs_extra

_COMMANDS = {
    "demo": "Train the paper's DQN and compare it with random selection.",
    "list": "Describe every built-in policy and task.",
    "train": "Train a learner into a run folder.",
    "evaluate": "Judge a policy on evaluation worlds.",
    "render": "Draw a policy at work.",
    "trace": "Say what a SUMO floating-car file holds.",
    "benchmark": "Train and evaluate policies x tasks x seeds, and write a report.",
    "report": "Merge results into one report.",
    "reproduce": "Regenerate the paper's figures, and test its claims.",
    "speed": "Measure speed and memory.",
}
_INTERRUPTED = 130


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command and return its exit code. Bad input gets one line on standard error."""
    try:
        with needs_extra("agents"):
            return _dispatch(sys.argv[1:] if arguments is None else arguments)
    except KeyboardInterrupt:
        print("cv2x: interrupted", file=sys.stderr)
        return _INTERRUPTED
    except (ValueError, OSError, MemoryError, MissingExtraError) as error:
        if os.environ.get("CV2X_TRACEBACK"):
            raise
        if isinstance(error, OSError) and error.filename:
            return _fail(f"{error.filename}: {error.strerror}", 1)
        return _fail(str(error) or type(error).__name__, 1)


def _dispatch(arguments: Sequence[str]) -> int:
    import cyclopts

    if arguments and arguments[0] in _COMMANDS:  # cyclopts would hide what is missing
        importlib.import_module(f".commands.{arguments[0]}", __package__)

    app = cyclopts.App(
        name="cv2x",
        help="Multi-agent RL for cellular V2X: train, evaluate, compare and draw policies.",
        version=__version__,
        default_parameter=cyclopts.Parameter(negative=()),
        result_action="return_value",
    )
    for name, summary in _COMMANDS.items():  # by path, so that a command imports only what it needs
        app.command(f"{__package__}.commands.{name}:command", name=name, help=summary)
    try:
        command, bound, _ = app.parse_args(list(arguments), exit_on_error=False, print_error=False)
    except cyclopts.CycloptsError as error:
        return _fail(str(error), 2)
    command(*bound.args, **bound.kwargs)
    return 0


def _fail(message: str, code: int) -> int:
    print(f"cv2x: {' '.join(message.split())}", file=sys.stderr)
    return code


if __name__ == "__main__":
    sys.exit(main())

"""`Method`, with which a user describes one row of an experiment."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

from cv2x_env import BatchEnv

from ..users_code import Reference
from .problems import Problem

# A method has these options in addition to settings such as `reward`.
METHOD_OPTIONS = ("track", "interface", "wrappers", "train_on")


@dataclass(frozen=True)
class Method:
    """One row of a comparison: a policy or a learner, with its interface, reward and wrappers.

    Attributes:
        policy: A name from `cv2x list`, a run folder, "module:name", a factory, a subclass of
            `Learner`, or a policy that is ready to act.
        track: "guided", "team" or "raw", which fixes the interface, the reward and the training
            budget. A list gives a row for each track. "open" keeps this method out of the track
            that `compare` gives to all the others.
        interface: "raw", "per-resource" or "shortlist". The default is the policy's own interface.
        reward: The name of the reward to train on. The default is the reward that the scenario
            names, or else the learner's own.
        wrappers: Subclasses of `BatchWrapper`, or functions that wrap a batch, innermost first.
            Each may also be named as "module:name".
        train_on: The tasks, scenarios or TOML files to train on. Changes to the problem's settings
            do not reach them. The default is the training tasks that the task lists, or else the
            problem itself. "same" always means the problem itself.
        settings: The learner's settings, or the factory's arguments. They may also hold
            `continuous_power` and the settings of the reward, such as `revenue` with
            `reward="local"`. A setting that a learner's reward never reads is refused.

    Examples:
        >>> from cv2x_agents import Method
        >>> Method("matd3", settings={"algorithm": "maddpg"}).options()
        {'algorithm': 'maddpg'}
    """

    policy: str | os.PathLike[str] | Callable[..., Any]
    _: KW_ONLY
    track: str | Sequence[str] | None = None
    interface: str | None = None
    reward: str | None = None
    wrappers: Sequence[str | Callable[[BatchEnv], BatchEnv]] = ()
    train_on: Problem | Sequence[Problem] = ()
    settings: Mapping[str, object] = field(default_factory=dict)

    def options(self) -> dict[str, Any]:
        """Return the settings and all the other options that were set, as one dict."""
        named = {name: vars(self)[name] for name in (*METHOD_OPTIONS, "reward") if vars(self)[name]}
        for name in named.keys() & self.settings:
            raise ValueError(f"{name} is given twice")
        return with_wrappers_found({**self.settings, **named})


def with_wrappers_found(options: dict[str, Any]) -> dict[str, Any]:
    """Return the options with a reference in place of each wrapper that is named as text."""

    def found(wrapper: object) -> object:
        reference = Reference.find(wrapper) if isinstance(wrapper, str) else wrapper
        if reference is None:
            raise ValueError(f"a wrapper is a class, a function or module:name, not {wrapper!r}")
        return reference

    return options | {
        k: list(map(found, as_list(x))) for k, x in options.items() if k == "wrappers"
    }


def as_list(values: Any) -> list[Any]:
    """Return a list, tuple or range as a list, and put any other value into a list of one."""
    return list(values) if isinstance(values, list | tuple | range) else [values]

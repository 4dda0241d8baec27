"""A method: what one row of an experiment is, as the user describes it."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

from cv2x_env import BatchEnv

from .problems import Problem

METHOD_OPTIONS = ("track", "interface", "wrappers", "train_on")  # beside settings such as `reward`


@dataclass(frozen=True)
class Method:
    """One row of a comparison: a policy or a learner, and how it meets the problem.

    Attributes:
        policy: A name from `cv2x list`, a run folder, "module:name", a factory, a subclass of
            `Learner`, or a policy that is ready to act.
        track: "guided", "team" or "raw", which fixes the interface, the reward and the budget. A
            list gives a row for each. "open" keeps this method out of a track that all others have.
        interface: "raw", "per-resource" or "shortlist". By default the policy's own.
        reward: The one to train on. By default that which the scenario names, or else the
            learner's own.
        wrappers: Subclasses of `BatchWrapper`, or functions that wrap a batch, innermost first.
        train_on: The tasks, scenarios or TOML files to train on, which are taken just as they are.
            By default those that the task lists, or else the problem itself. "same" always means
            the problem itself.
        settings: The learner's settings, or the factory's arguments. They may also hold
            `continuous_power` and the settings of the reward, such as `revenue`.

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
    wrappers: Sequence[Callable[[BatchEnv], BatchEnv]] = ()
    train_on: Problem | Sequence[Problem] = ()
    settings: Mapping[str, object] = field(default_factory=dict)

    def options(self) -> dict[str, Any]:
        """Give all that was set, beside the policy, as one dict."""
        named = {name: vars(self)[name] for name in (*METHOD_OPTIONS, "reward") if vars(self)[name]}
        for name in named.keys() & self.settings:
            raise ValueError(f"{name} is given twice")
        return {**self.settings, **named}


def as_list(values: Any) -> list[Any]:
    """One value or several, as a list."""
    return list(values) if isinstance(values, list | tuple | range) else [values]

"""Reading a run folder's weights as a policy."""

import dataclasses
import json
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from cv2x_env import Policy, WorldSettings
from cv2x_env.benchmark.identity import run_digests
from cv2x_env.benchmark.marks import paid_by
from cv2x_env.core.files import PathLike
from cv2x_env.core.policy import PolicyInfo, declare
from cv2x_env.core.scenario import warn

from ..catalogue import LEARNER_PARTS
from .files import (
    RUN_FILE,
    WEIGHTS_FILE,
    WRAPPERS_KEY,
    as_json,
    last_of_curve,
    read_tensors,
)
from .learner import is_ours
from .run import Run, owner
from .tensors import Tensors, check_finite


@dataclass(frozen=True)
class StoredPolicy:
    """The description and the weights that a run folder holds.

    Attributes:
        folder: The path of the run folder.
        run: The description of the training.
        weights: Tensors by name.
        training_steps: The steps of training, from the last row of the curve.
        bytes_uploaded: The bytes that a federated learner has uploaded, from the same row.
    """

    folder: str
    run: Run
    weights: Tensors
    training_steps: int | None = None
    bytes_uploaded: int | None = None

    @classmethod
    def read(cls, folder: PathLike, **parts: object) -> Self:
        """Read a run folder. No code is imported or unpickled.

        Args:
            folder: The path of the run folder.
            **parts: Your own functions that the run names, such as `path_loss` or `cluster`.

        Returns:
            The run's description and weights.

        Raises:
            ValueError: If the folder is damaged, or a function that it names was not passed.
        """
        run = Run.read(folder, **parts)
        weights = read_tensors(Path(folder) / WEIGHTS_FILE)
        counts = (last_of_curve(Path(folder), name) for name in ("steps", "bytes_uploaded"))
        return cls(str(folder), run, weights, *counts).with_parts(
            **{name: part for name, part in parts.items() if name in LEARNER_PARTS}
        )

    def with_parts(self, **parts: object) -> Self:
        """Return a copy that has the user's functions which the learner's settings name."""
        for name in parts.keys() - self.run.settings.parts():
            raise ValueError(f"{self.folder} was not trained with a {name} of your own")
        run = dataclasses.replace(self.run, settings=self.run.settings.replace(**parts))
        return dataclasses.replace(self, run=run)

    def build(
        self,
        scenario: WorldSettings | None = None,
        policy_from: Callable[..., Policy] | None = None,
    ) -> Policy:
        """Build the policy.

        Args:
            scenario: The scenario in which the policy will act. By default it is that of the
                training.
            policy_from: A function to call in place of the learner's own `policy_from`.

        Returns:
            A `Policy`. If its actions would mean something else in this scenario, they are
                translated. If that is impossible, the scenario is refused.

        Raises:
            ValueError: If the weights are damaged, or do not fit the scenario.
        """
        run = self.run
        kind = owner(run.learner)
        scenario = scenario or run.scenario
        fields = () if kind.fits_any_size else (*run.scenario.shape_fields, *kind.shape_fields)
        if run.scenario.definition.name != scenario.definition.name:
            raise ValueError(
                f"{self.folder} was trained on {run.scenario.definition.id}, "
                f"not {scenario.definition.id}"
            )
        for field in fields:
            before, now = (getattr(one, field) for one in (run.scenario, scenario))
            if before != now:
                raise ValueError(
                    f"{self.folder} was trained with {field}={before}, "
                    f"but this scenario has {field}={now}"
                )
        self._warn_of_changes(scenario)
        weights = dict(self.weights)
        path = Path(self.folder) / WEIGHTS_FILE
        check_finite(f"{path} is damaged", weights, is_ours(kind) and policy_from is None)
        try:
            wrapper_state = as_json(weights.pop(WRAPPERS_KEY)) if WRAPPERS_KEY in weights else {}
            policy = (policy_from or kind.policy_from)(weights, scenario, run.settings)
        except (AttributeError, LookupError, RuntimeError, UnicodeError, json.JSONDecodeError):
            raise ValueError(f"the weights in {self.folder} do not match its {RUN_FILE}") from None
        declare(
            policy,
            needs_wrappers=run.needs_wrappers,
            wrapper_state=wrapper_state,
            training_steps=PolicyInfo.of(policy).training_steps or self.training_steps,
            bytes_uploaded=self.bytes_uploaded,
        )
        policy = kind.declare_training(
            policy, weights, run.settings, run.scenarios, run.interface, scenario, run.input_files
        )
        reward = paid_by(PolicyInfo.of(policy).reward, run.reward_wrappers)
        return declare(policy, training_drops=run.training_drops, reward=reward)

    def _warn_of_changes(self, scenario: WorldSettings) -> None:
        """Warn of each file or function that has its name from the run but other content now."""
        names = scenario.to_dict()
        now = run_digests(scenario)
        for trained, digests in zip(self.run.scenarios, self.run.input_files, strict=False):
            for name in sorted(digests.keys() & now):
                was_used = any(now[name] == one.get(name) for one in self.run.input_files)
                if not was_used and trained.to_dict()[name] == names[name]:
                    warn(f"the content of {name} differs from that of the run in {self.folder}")

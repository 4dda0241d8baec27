"""What a run folder has learnt: reading it as a policy, and storing weights from elsewhere."""

import dataclasses
import json
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from cv2x_env import Policy, WorldSettings
from cv2x_env.core.files import PathLike
from cv2x_env.core.scenario import warn
from cv2x_env.envs.saved_state import Saved

from ..catalogue import LEARNER_PARTS
from .files import (
    RUN_FILE,
    WEIGHTS_FILE,
    WRAPPERS_KEY,
    as_json,
    as_tensor,
    check_unused,
    last_of_curve,
    read_tensors,
    write_tensors,
)
from .learner import Tensors, check_fit
from .run import Run, owner


@dataclass(frozen=True)
class StoredPolicy:
    """What a run folder has learnt.

    Attributes:
        folder: Its path.
        run: What was trained.
        weights: Tensors by name.
        training_steps: From its curve.
        bytes_uploaded: From its curve, if it has that column.
    """

    folder: str
    run: Run
    weights: Tensors
    training_steps: int | None = None
    bytes_uploaded: int | None = None

    @classmethod
    def read(cls, folder: PathLike, **parts: Any) -> Self:
        """Read a run folder. No code is imported or unpickled.

        Args:
            folder: Its path.
            **parts: Your own functions that it names, such as `path_loss` or `cluster`.

        Returns:
            Its description and weights.

        Raises:
            ValueError: If it is damaged, or a part is missing.
        """
        run, weights = Run.read(folder, **parts), read_tensors(Path(folder) / WEIGHTS_FILE)
        counts = (last_of_curve(Path(folder), name) for name in ("steps", "bytes_uploaded"))
        return cls(str(folder), run, weights, *counts).with_parts(
            **{name: part for name, part in parts.items() if name in LEARNER_PARTS}
        )

    def with_parts(self, **parts: object) -> Self:
        """With the user's functions that its learner's settings name."""
        for name in parts.keys() - self.run.settings.parts():
            warn(f"{name} has no effect on {self.folder}, which was not trained with one")
        used = {name: parts[name] for name in parts.keys() & self.run.settings.parts()}
        run = dataclasses.replace(self.run, settings=self.run.settings.replace(**used))
        return dataclasses.replace(self, run=run)

    def build(
        self,
        scenario: WorldSettings | None = None,
        policy_from: Callable[..., Policy] | None = None,
    ) -> Policy:
        """Build the policy.

        Args:
            scenario: The one to act in. By default that of the training.
            policy_from: In place of the learner's own method of that name.

        Returns:
            A `Policy`.

        Raises:
            ValueError: If the weights do not fit the scenario.
        """
        learner, scenario = owner(self.run.learner), scenario or self.run.scenario
        trained = self.run.scenario
        fields = () if learner.fits_any_size else (*trained.shape_fields, *learner.shape_fields)
        check_fit(self.folder, trained, scenario, fields)
        weights = dict(self.weights)
        try:
            wrapper_state = as_json(weights.pop(WRAPPERS_KEY)) if WRAPPERS_KEY in weights else {}
            policy: Any = (policy_from or learner.policy_from)(weights, scenario, self.run.settings)
        except (AttributeError, KeyError, RuntimeError, json.JSONDecodeError):
            raise ValueError(f"the weights in {self.folder} do not match its {RUN_FILE}") from None
        policy.needs_wrappers = self.run.needs_wrappers
        policy.training_steps = getattr(policy, "training_steps", None) or self.training_steps
        policy.bytes_uploaded = self.bytes_uploaded
        policy.interface, policy.wrapper_state = self.run.interface, wrapper_state
        return policy


def write_weights(run: Run, weights: Tensors, wrapper_state: Saved, folder: Path) -> None:
    """Write a new run folder for what was trained elsewhere."""
    check_unused(folder)
    write_tensors(folder / WEIGHTS_FILE, weights | {WRAPPERS_KEY: as_tensor(wrapper_state)})
    run.write(folder)

"""What a run folder has learnt: reading it as a policy, and storing weights from elsewhere."""

import dataclasses
import json
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from cv2x_env import Policy, WorldSettings
from cv2x_env.core.files import PathLike
from cv2x_env.core.policy import PolicyInfo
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
from .learner import Tensors, Training, check_finite, check_fit, is_ours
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
    def read(cls, folder: PathLike, **parts: object) -> Self:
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
            A `Policy`. Where its actions would mean something else in the scenario, they are
                translated, or else a `ScenarioWarning` says so.

        Raises:
            ValueError: If the weights are damaged, or do not fit the scenario.
        """
        learner, scenario = owner(self.run.learner), scenario or self.run.scenario
        trained = self.run.scenario
        fields = () if learner.fits_any_size else (*trained.shape_fields, *learner.shape_fields)
        check_fit(self.folder, trained, scenario, fields)
        weights, path = dict(self.weights), Path(self.folder) / WEIGHTS_FILE
        check_finite(f"{path} is damaged", weights, is_ours(learner) and policy_from is None)
        try:
            wrapper_state = as_json(weights.pop(WRAPPERS_KEY)) if WRAPPERS_KEY in weights else {}
            policy = (policy_from or learner.policy_from)(weights, scenario, self.run.settings)
        except (AttributeError, LookupError, RuntimeError, UnicodeError, json.JSONDecodeError):
            raise ValueError(f"the weights in {self.folder} do not match its {RUN_FILE}") from None
        run, steps = self.run, PolicyInfo.of(policy).training_steps or self.training_steps
        acted = (run.interface, run.needs_wrappers, wrapper_state)
        counts = (steps, self.bytes_uploaded)
        scenarios = (trained, *run.more_scenarios)
        files = (run.input_files, *run.more_input_files)
        training = Training(learner, scenarios, run.settings, *acted, *counts, files)
        return training.declare_on(policy, weights, scenario)


def write_weights(run: Run, weights: Tensors, wrapper_state: Saved, folder: Path) -> None:
    """Write a new run folder for what was trained elsewhere."""
    check_unused(folder)
    write_tensors(folder / WEIGHTS_FILE, weights | {WRAPPERS_KEY: as_tensor(wrapper_state)})
    run.write(folder)

"""A Stable-Baselines3 model as a policy. A model whose wrappers cannot be applied is refused."""

import copy
import inspect
from collections.abc import Iterator
from functools import partial
from typing import Any

import gymnasium
import numpy as np
from gymnasium.spaces import Box, MultiDiscrete
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.on_policy_algorithm import OnPolicyAlgorithm
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv, VecEnvWrapper, VecNormalize

from ..benchmark.identity import content_digest
from ..core.arrays import Array
from ..envs.batch import BatchEnv, batch_on
from ..envs.meaning import Meaning, as_meant
from ..envs.training_note import declare_note, note_of
from ..interfaces.simulator import RAW, interface_in
from .draws import OwnDraws
from .pair_index import declare_training, with_pair_index
from .sb3 import PairVecEnv

# These wrappers leave observations and actions as they are, except for VecNormalize, which the
# policy applies itself.
_HARMLESS = {
    *("VecNormalize", "VecMonitor", "VecCheckNan", "VecVideoRecorder", "Monitor", "TimeLimit"),
    *("OrderEnforcing", "PassiveEnvChecker", "RecordEpisodeStatistics", "RecordVideo"),
    "NormalizeReward",
}


class SB3Policy(OwnDraws):
    """The policy that `from_sb3` returns. That function explains the arguments."""

    def __init__(
        self, model: BaseAlgorithm, deterministic: bool | None, vec_normalize: VecNormalize | None
    ) -> None:
        space = model.action_space
        self.name = type(model).__name__
        self.centralized = isinstance(space, MultiDiscrete) or "is_joint" in vars(space)
        marks = vars(space if self.centralized else model.observation_space)
        self.interface: str | None = marks.get("interface")
        if deterministic is None:  # A value-based model draws actions only to explore.
            deterministic = self.centralized or hasattr(model, "exploration_rate")
        self._model = model
        self._deterministic = deterministic
        self._takes_masks = "action_masks" in inspect.signature(model.predict).parameters
        env = vars(model).get("env")
        normalizers = [layer for layer in _layers(env) if hasattr(layer, "normalize_obs")]
        self._normalizers = normalizers[::-1] if vec_normalize is None else [vec_normalize]
        batches = [] if env is None else _batches_under(env)
        note = copy.copy(marks.get("note"))
        if batches:
            slots_per_step = 1 if self.centralized else batches[0].num_agents
            self.training_steps = model.num_timesteps // slots_per_step
            declare_training(self, batches[0])
            # A model that was loaded with a new environment has not yet trained in that one.
            now = note_of(batches[0], note and note["first"])
            has_trained_here = now["has_played"] and vars(model).get("_last_obs") is not None
            if has_trained_here or not (note and note["has_played"]):
                note = now
        elif note and note["needs_wrappers"] and not note["has_played"]:
            raise ValueError(
                f"the model trained in {', '.join(note['needs_wrappers'])} in other processes or "
                "in a copied environment, so its file lacks what those wrappers learnt: train in a "
                "DummyVecEnv. If they learn nothing, load it with env=, an environment in them"
            )
        if note:
            declare_note(self, note)
        # The saved meaning holds even if the model has since got a new env.
        if meant := marks.get("meaning"):
            self.for_scenario = partial(as_meant, self, [Meaning(**meant)], self.interface or RAW)
        is_unchanged = self._has_just_seen(batches)
        if env is not None:
            _check_layers(env, is_unchanged)
        if not (self._normalizers or is_unchanged):
            self._check_loaded()

    @property
    def training_id(self) -> str | None:
        """A digest of the model's present weights, or None if it has none."""
        weights = self._model.policy.state_dict()
        return content_digest(dict(weights)) if weights else None

    def __call__(self, observations: Array, masks: Array, _snapshot: object = None) -> Array:
        copies, agents, _ = observations.shape
        rows = copies if self.centralized else copies * agents
        options = {"action_masks": masks.reshape(rows, -1) != 0} if self._takes_masks else {}
        starts = None if self._recurrent_state is None else np.zeros(rows, bool)
        seen = self._model_input(observations)
        with self._own_draws():
            actions, self._recurrent_state = self._model.predict(
                seen, self._recurrent_state, starts, self._deterministic, **options
            )
        return np.reshape(
            actions, (copies, agents, -1) if actions.dtype.kind == "f" else (copies, agents)
        )

    def _model_input(self, observations: Array) -> Array:
        copies, agents, features = observations.shape
        size = self._model.observation_space.shape
        if not self.centralized and size == (features + agents,):
            observations = with_pair_index(observations)
        seen = observations.reshape(copies if self.centralized else copies * agents, -1)
        if seen.shape[1:] != size:
            raise ValueError(
                f"the model observes shape {size}, and this scenario gives {seen.shape[1:]}"
            )
        for normalizer in self._normalizers:
            seen = normalizer.normalize_obs(seen)
        return seen

    def _has_just_seen(self, batches: list[BatchEnv]) -> bool:
        """Whether the model's last observation equals the input that this policy builds now."""
        last = vars(self._model).get("_last_obs")
        try:
            shown = [(interface_in(one) or one.simulator).observations() for one in batches]
            seen = np.concatenate(list(map(self._model_input, shown)))
        except ValueError:
            return False
        return last is not None and last.shape == seen.shape and np.allclose(last, seen, atol=1e-4)

    def _check_loaded(self) -> None:
        """Raise if a loaded model seems to have been trained in a VecNormalize that is missing.

        A saved model loses its wrappers. It keeps its last observation, though, and normalised
        values in that observation give the wrapper away.
        """
        last = vars(self._model).get("_last_obs")
        space = self._model.observation_space
        if not (isinstance(last, np.ndarray) and isinstance(space, Box)):
            return
        is_outside = ((last < space.low) | (last > space.high)).any()
        # Normalised values go below 0, so only a space that does too can hide them.
        on_policy = isinstance(self._model, OnPolicyAlgorithm)
        may_hide = on_policy and self._model._last_original_obs is not None and space.low.min() < 0
        if is_outside or may_hide:
            raise ValueError(
                "the model was trained in VecNormalize, so pass that too: from_sb3(model, "
                "vec_normalize=VecNormalize.load(...)), or VecNormalize(env, norm_obs=False) if it "
                "left the observations alone"
            )


def _batches_under(env: VecEnv) -> list[BatchEnv]:
    """Return our environments in a VecEnv as batches, or an empty list if it holds other ones."""
    if any(type(layer).__module__.startswith("supersuit") for layer in _layers(env)):
        raise ValueError(
            "the model was trained through SuperSuit, which loses seeds, masks and truncation, and "
            "hides its wrappers: train it on cv2x_env.adapters.sb3.PairVecEnv(copies, scenario)"
        )
    if isinstance(env.unwrapped, PairVecEnv):
        return [env.unwrapped.batch]
    try:
        return list(map(batch_on, env.get_attr("layer_below")))
    except AttributeError:
        return []


def _check_layers(env: VecEnv, shows_ours: bool) -> None:
    """Raise for a wrapper that changes actions or observations, or may have changed them."""
    kinds = (gymnasium.ObservationWrapper, gymnasium.ActionWrapper)
    lost = [
        type(layer)
        for layer in _layers(env)
        if type(layer).__name__ not in _HARMLESS
        and not isinstance(layer, gymnasium.RewardWrapper)
        and (not shows_ours or isinstance(layer, kinds) or _changes_actions(layer))
    ]
    for kind in lost + [kind for kind in kinds if any(env.env_is_wrapped(kind))]:
        raise ValueError(
            f"the model was trained in {kind.__name__}, which would be lost; write it as a "
            "cv2x_env.BatchWrapper, which evaluate can apply"
        )


def _changes_actions(layer: object) -> bool:
    kind: Any = type(layer)
    return isinstance(layer, VecEnvWrapper) and kind.step_async is not VecEnvWrapper.step_async


def _layers(env: VecEnv | None) -> Iterator[VecEnvWrapper | gymnasium.Wrapper]:
    """Yield the VecEnv wrappers, outermost first, then the first copy's Gymnasium wrappers."""
    while isinstance(env, VecEnvWrapper):
        yield env
        env = env.venv
    first = env.envs[0] if isinstance(env, DummyVecEnv) else None
    while isinstance(first, gymnasium.Wrapper):
        yield first
        first = first.env

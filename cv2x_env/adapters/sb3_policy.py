"""A Stable-Baselines3 model as a policy. All that it carries is honoured, or else refused."""

import inspect
from collections.abc import Iterator
from functools import partial

import gymnasium
import numpy as np
from gymnasium.spaces import Box, MultiDiscrete
from stable_baselines3 import DQN
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.on_policy_algorithm import OnPolicyAlgorithm
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv, VecEnvWrapper, VecNormalize

from ..benchmark.identity import content_digest, describe_scenario
from ..benchmark.meaning import Meaning, as_meant
from ..core.arrays import Array
from ..core.layer import Layer
from ..core.scenario import warn
from ..interfaces.simulator import RAW, interface_in
from .draws import OwnDraws
from .pair_index import warn_of_like_agents, with_pair_index
from .sb3 import PairVecEnv

# These leave observations and actions as they are. VecNormalize is applied.
_HARMLESS = {
    *("VecNormalize", "VecMonitor", "VecCheckNan", "VecVideoRecorder", "Monitor", "TimeLimit"),
    *("OrderEnforcing", "PassiveEnvChecker", "RecordEpisodeStatistics", "RecordVideo"),
    "NormalizeReward",
}
_REMEDY = "write it as a cv2x_env.BatchWrapper, which evaluate can apply"


class SB3Policy:
    """See `from_sb3`."""

    def __init__(
        self, model: BaseAlgorithm, deterministic: bool, vec_normalize: VecNormalize | None
    ) -> None:
        space = model.action_space
        self.name = type(model).__name__
        self.centralized = isinstance(space, MultiDiscrete) or "is_joint" in vars(space)
        marked = space if self.centralized else model.observation_space
        self.interface: str | None = vars(marked).get("interface")
        if meant := vars(marked).get("meaning"):
            self.for_scenario = partial(as_meant, self, [Meaning(**meant)], self.interface or RAW)
        # The best action of a value-based model is the one that it has learnt to take.
        self._may_collide = deterministic and not self.centralized and not isinstance(model, DQN)
        self._model, self._deterministic, self._draws = model, deterministic, OwnDraws()
        self._takes_masks = "action_masks" in inspect.signature(model.predict).parameters
        env = vars(model).get("env")
        normalizers = [layer for layer in _layers(env) if hasattr(layer, "normalize_obs")]
        self._normalizers = normalizers[::-1] if vec_normalize is None else [vec_normalize]
        if env is not None and isinstance(env.unwrapped, PairVecEnv):
            batch = env.unwrapped.batch
            self.needs_wrappers = batch.needed_wrappers()
            self.training_steps = model.num_timesteps // batch.num_agents
            self.trained_on = describe_scenario(batch.scenario)
        if env is not None:
            self._check_layers(env)
        if not self._normalizers and (env is None or not self._has_just_seen(env)):
            self._check_loaded()
        self.reset()

    @property
    def training_id(self) -> str | None:
        """Of the weights as they are now."""
        weights = self._model.policy.state_dict()
        return content_digest(dict(weights)) if weights else None

    def restart(self) -> None:
        """Sample as in the first evaluation."""
        if not self._deterministic:
            self._draws.restart()

    def reset(self) -> None:
        """Clear a recurrent model's state."""
        self._state: tuple[Array, ...] | None = None

    def __call__(self, observations: Array, masks: Array, _snapshot: object = None) -> Array:
        worlds, agents, _ = observations.shape
        rows = worlds if self.centralized else worlds * agents
        options = {"action_masks": masks.reshape(rows, -1) != 0} if self._takes_masks else {}
        starts = None if self._state is None else np.zeros(rows, bool)
        seen = self._model_input(observations)
        if self._may_collide and agents > 1 and seen.shape[1] == observations.shape[2]:
            warn_of_like_agents("from_sb3")
        self._may_collide = False
        with self._draws.in_use():
            actions, self._state = self._model.predict(
                seen, self._state, starts, self._deterministic, **options
            )
        return np.reshape(
            actions, (worlds, agents, -1) if actions.dtype.kind == "f" else (worlds, agents)
        )

    def _model_input(self, observations: Array) -> Array:
        worlds, agents, features = observations.shape
        size = self._model.observation_space.shape
        if not self.centralized and size == (features + agents,):
            observations = with_pair_index(observations)
        seen = observations.reshape(worlds if self.centralized else worlds * agents, -1)
        if seen.shape[1:] != size:
            raise ValueError(
                f"the model observes shape {size}, and this scenario gives {seen.shape[1:]}"
            )
        for normalizer in self._normalizers:
            seen = normalizer.normalize_obs(seen)
        return seen

    def _check_layers(self, env: VecEnv) -> None:
        kinds = (gymnasium.ObservationWrapper, gymnasium.ActionWrapper)
        names = [kind.__name__ for kind in kinds if any(env.env_is_wrapped(kind))]
        unknown = []
        for layer in _layers(env):
            if type(layer).__name__ not in _HARMLESS and not isinstance(
                layer, gymnasium.RewardWrapper
            ):
                unknown.append(type(layer).__name__)
                if isinstance(layer, kinds) or (
                    isinstance(layer, VecEnvWrapper)
                    and type(layer).step_async is not VecEnvWrapper.step_async
                ):
                    names.insert(0, unknown[-1])
        if unknown and not names and not self._has_just_seen(env):
            names = unknown
        if names:
            raise ValueError(f"the model was trained in {names[0]}, which would be lost; {_REMEDY}")

    def _has_just_seen(self, env: VecEnv) -> bool:
        """Whether the model's last observation is what this policy would make of the world now."""
        last, bare = np.asarray(vars(self._model).get("_last_obs")), env.unwrapped
        try:
            tops = [bare.batch] if isinstance(bare, PairVecEnv) else bare.get_attr("layer_below")
            seen = [self._model_input(_before_wrappers(top)) for top in tops]
        except (AttributeError, ValueError):
            return False
        return np.shape(last) == np.concatenate(seen).shape and np.allclose(
            last, np.concatenate(seen), atol=1e-4
        )

    def _check_loaded(self) -> None:
        """A saved model has lost its wrappers, but keeps its last observation."""
        last, space = vars(self._model).get("_last_obs"), self._model.observation_space
        if not (isinstance(last, np.ndarray) and isinstance(space, Box)):
            return
        remedy = "pass its statistics: from_sb3(model, vec_normalize=VecNormalize.load(...))"
        if ((last < space.low) | (last > space.high)).any():
            raise ValueError(f"the model was trained on normalised observations; {remedy}")
        on_policy = isinstance(self._model, OnPolicyAlgorithm)
        if on_policy and self._model._last_original_obs is not None and space.low.min() < 0:
            warn(f"the model was trained in VecNormalize. If that changed observations, {remedy}")


def _before_wrappers(top: Layer) -> Array:
    """What the interface, or else the world, shows now."""
    return (interface_in(top) or top.simulator).observations()


def _layers(env: VecEnv | None) -> Iterator[VecEnvWrapper | gymnasium.Wrapper]:
    """The VecEnv wrappers, outermost first, then the Gymnasium wrappers of the first copy."""
    while isinstance(env, VecEnvWrapper):
        yield env
        env = env.venv
    first = env.envs[0] if isinstance(env, DummyVecEnv) else None
    while isinstance(first, gymnasium.Wrapper):
        yield first
        first = first.env

"""An agent's last raw observations and actions, arranged by resource."""

from collections.abc import Mapping
from typing import NamedTuple, Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from cv2x_env import BatchEnv, HybridSpace
from cv2x_env.core.arrays import Array
from cv2x_env.core.layout import ResourceLayout
from cv2x_env.core.settings import checked_value
from cv2x_env.envs.api import Api, ScenarioLike
from cv2x_env.envs.batch import batch_on
from cv2x_env.interfaces.memory import LIMIT

MOST_DEFAULT_STEPS = 21
# A value changes far less in one step than it varies in all, so its changes are magnified.
_CHANGE_FACTOR = 3
_CHANGE_LIMIT = 2


class Tables(NamedTuple):
    """What the raw spaces mean. A trained policy stores these, and so needs no scenario."""

    # `sizes` has the number of steps kept, the steps of a period, the size of an observation, and a
    # resource's numbers of features and options. A HybridSpace's choices follow.
    sizes: Array
    # These are the observation's columns of each resource feature, and then of the agent's own
    # features. There is a row for each agent if they differ.
    columns: Array
    centre: Array
    spread: Array
    # This is the raw action for each of the layout's actions. The first is -1 if no raw action
    # waits.
    actions: Array


class History:
    """Keeps each agent's last steps in the raw spaces, as the input of a `ResourceNetwork`.

    It only scales and sorts values. For each step, a resource's block has what the agent observed
    of that resource, and whether the agent had just used it. The agent's own block has its other
    values as they are now. For each step, that block also has how those values changed, and the
    option, such as the mode and power, with which the agent had just sent. Make a history with
    `History.of`.

    Args:
        tables: What the raw spaces mean. `History.of` works them out from a scenario.

    Attributes:
        layout: The `ResourceLayout` of its inputs and actions. Action 0 stands for all the raw
            actions that use no resource.
        steps: How many steps it keeps.

    Examples:
        >>> from cv2x_agents.reference import History
        >>> env = cv2x_env.BatchEnv(2, "light")
        >>> history = History.of(env)
        >>> observations, info = env.reset(seed=0)
        >>> history.observe(observations).shape, history.allowed(info["action_mask"]).shape
        ((2, 10, 554), (2, 10, 61))
    """

    def __init__(self, tables: Tables) -> None:
        self.tables = tables
        self.steps, period, self._observation_size, heard, options, *choices = tables.sizes.tolist()
        resources = (len(tables.actions) - 1) // options
        self._hybrid = HybridSpace(choices) if choices else None

        # A frame holds one step. It has the features of each resource, a flag on the resource that
        # was used, the agent's own values, their changes, and the option that was used.
        self._of_resource = heard + 1
        self._own_values = len(tables.centre) - resources * heard
        self._of_agent = self._own_values + options + (self._hybrid is not None)
        self.frame_size = resources * self._of_resource + self._own_values + self._of_agent
        own_size = self._own_values + self.steps * self._of_agent
        self.layout = ResourceLayout(resources, self.steps * self._of_resource, own_size, options)
        self._emphasis = _emphasis(self.steps, period, heard)
        self.reset()

    @classmethod
    def of(cls, scenario: ScenarioLike, steps: int | None = None) -> Self:
        """Make an empty history for an environment's raw spaces.

        Args:
            scenario: A task, settings, or an environment such as a `BatchEnv` or a
                `parallel_vec_env`. Its wrappers may add observed values.
            steps: How many steps to keep. By default one more than the period of the traffic, so
                that it reaches back to the same point of the last period, but at most 21.

        Returns:
            The history.

        Raises:
            ValueError: If no `space_layout()` describes the spaces, as under an interface, or if
                the agents of a mixed fleet would need their indices to read them.
        """
        if isinstance(scenario, Api) and not isinstance(scenario, BatchEnv):
            scenario = batch_on(scenario.layer_below)
        env = scenario if isinstance(scenario, BatchEnv) else BatchEnv(1, scenario)
        spaces = env.space_layout()
        if spaces is None:
            raise ValueError(
                "a History needs raw spaces that a space_layout() describes. Through an interface "
                "you need none: make ResourceNetwork(env.resource_layout)"
            )
        if env.scenario.is_part_of_fleet and differs_by_agent(env):
            raise ValueError(
                "in a mixed fleet an agent does not know its index, which a History needs to read "
                'these observations: use an interface, or network="mlp"'
            )
        if steps is None:
            steps = min(spaces.period_steps + 1, MOST_DEFAULT_STEPS)
        checked_value("steps", steps, int, (1, 1000))
        hybrid = env.action_space if isinstance(env.action_space, HybridSpace) else None
        actions = spaces.checked_actions(hybrid.num_choices if hybrid else env.scenario.num_actions)
        size = env.observation_space.shape[0]
        columns = spaces.checked_columns(env.num_agents, size)
        features = [*spaces.resource_features, *spaces.own_features]
        counts = [len(actions)] * len(spaces.resource_features) + [1] * len(spaces.own_features)
        sizes = (steps, spaces.period_steps, size, len(spaces.resource_features), actions.shape[1])
        tables = Tables(
            sizes=np.array([*sizes, *(hybrid.choices if hybrid else ())]),
            columns=columns if (columns != columns[0]).any() else columns[0],
            centre=np.repeat([one.centre for one in features], counts).astype(np.float32),
            spread=np.repeat([one.spread for one in features], counts).astype(np.float32),
            actions=np.append(-1 if spaces.idle_action is None else spaces.idle_action, actions),
        )
        return cls(tables)

    def reset(self) -> None:
        """Forget all steps. Call it before each episode."""
        self._frames = np.zeros((self.steps, 0, self.frame_size), np.float32)
        self._last_actions: Array | None = None
        self._own = np.zeros(0, np.float32)
        self._last_own = self._own

    def observe(self, observations: Array) -> Array:
        """Add this step's observations.

        Args:
            observations: The raw observations, (..., agents, size).

        Returns:
            The network's inputs, float32 (..., agents, `layout.observation_size`). The steps
                before the last `reset` are zeros.

        Raises:
            ValueError: If the number of copies or agents has changed since the last `reset`.
        """
        frame = self.frame(observations).reshape(1, -1, self.frame_size)
        rows = frame.shape[1]
        kept_rows = self._frames.shape[1]
        if not kept_rows:
            self._frames = np.zeros((self.steps, rows, self.frame_size), np.float32)
        elif kept_rows != rows:
            raise ValueError(
                f"this History holds the steps of {kept_rows} agents over all copies, not of "
                f"{rows}: call reset() before each episode, and give a policy a History of its own"
            )
        self._frames = np.concatenate([self._frames[1:], frame])
        blocks, own = self.windows(self._frames, np.arange(rows))
        inputs = np.column_stack([blocks.reshape(rows, -1), own])
        return inputs.reshape(*np.shape(observations)[:-1], -1)

    def allowed(self, masks: Array) -> Array:
        """Say which of the layout's actions are legal.

        Args:
            masks: The environment's masks, (..., raw actions).

        Returns:
            bool (..., `layout.num_actions`).
        """
        actions = self.tables.actions
        return masks if self._hybrid else (masks.take(actions, axis=-1) != 0) & (actions >= 0)

    def act(self, chosen: Array) -> Array:
        """Turn the layout's actions into raw ones, and remember them for the next step.

        Args:
            chosen: Indices of the network's scores, (..., agents). Under continuous power they
                are actions of the `HybridSpace`, whose choices are the layout's without waiting.

        Returns:
            The actions for the environment, of the same shape.
        """
        actions = self.tables.actions.clip(0)
        if self._hybrid:
            choices, powers = self._hybrid.decode(chosen)
            raw = self._hybrid.encode(actions[1 + choices], powers)
        else:
            raw = actions[chosen]
        self.remember(raw)
        return raw

    def remember(self, actions: Array) -> None:
        """Record the raw actions (..., agents) that were played, if `act` did not choose them."""
        self._last_actions = np.array(actions)
        self._last_own = self._own

    def places(self, actions: Array) -> Array:
        """Find the layout's action for each raw one."""
        sending = self.tables.actions[1:]
        table = np.zeros(max(sending.max(), np.max(actions)) + 1, np.int64)
        table[sending] = 1 + np.arange(len(sending))
        return table[actions]

    def frame(self, observations: Array) -> Array:
        """Encode this step as (..., agents, frame_size), for a caller that keeps the frames."""
        if isinstance(observations, Mapping):
            raise ValueError(
                "a History takes one array (copies, agents, size), not a dict: pass "
                "np.stack([observations[agent] for agent in env.possible_agents], axis=-2)"
            )
        columns = self.tables.columns
        observations = np.asarray(observations, np.float32)
        expected = (*columns.shape[:-1], self._observation_size)
        if observations.shape[-len(expected) :] != expected:
            raise ValueError(
                f"it was made for observations whose shape ends in {expected}, "
                f"not for {observations.shape}"
            )
        rows = observations.shape[:-1]
        resources, _, _, options = self.layout
        if columns.ndim == 1:
            values = observations.take(columns, axis=-1)
        else:
            values = observations[..., np.arange(rows[-1])[:, None], columns]
        values = ((values - self.tables.centre) / self.tables.spread).clip(-LIMIT, LIMIT)
        heard, self._own = np.split(values, [resources * (self._of_resource - 1)], axis=-1)

        changes = np.zeros_like(self._own)
        places = np.zeros(rows, np.int64)
        power = np.zeros((*rows, int(self._hybrid is not None)), np.float32)
        if self._last_actions is not None and self._last_own.shape == self._own.shape:
            changes = _CHANGE_FACTOR * (self._own - self._last_own)
            choices = self._last_actions
            if self._hybrid:
                choices, power[..., 0] = self._hybrid.decode(choices)
            places = self.places(choices)
        resource, option = np.divmod(places[..., None] - 1, options)
        used = resource == np.arange(resources)
        way = (option == np.arange(options)) & (resource >= 0)
        parts = [heard, used, self._own, changes.clip(-_CHANGE_LIMIT, _CHANGE_LIMIT), way, power]
        return np.concatenate(parts, axis=-1, dtype=np.float32)

    def windows(self, frames: Array, picks: Array) -> tuple[Array, Array]:
        """Cut a sequence of frames (steps - 1 + T, rows, frame_size) into inputs for T steps.

        It returns the resources' blocks (picks, resources, features) and the agents' own blocks
        (T * rows, features). The former are made only for the inputs in `picks`, where the input of
        step t and a row has the number t * rows + row.
        """
        length, rows, _ = frames.shape
        resources, block_size, _, _ = self.layout
        start = resources * self._of_resource
        heard, own, changes = np.split(frames, [start, start + self._own_values], axis=-1)
        # With the steps next to the last axis, each window is one piece of memory.
        by_resource = heard.reshape(length, rows, -1, resources).transpose(1, 3, 0, 2)
        blocks = sliding_window_view(by_resource.reshape(rows, resources, -1), block_size, axis=-1)
        step, row = np.divmod(picks, rows)
        by_agent = changes.swapaxes(0, 1).reshape(rows, -1)
        recent = sliding_window_view(by_agent, self.steps * self._of_agent, axis=-1)
        own = np.dstack([own[self.steps - 1 :], recent[:, :: self._of_agent].swapaxes(0, 1)])
        picked = blocks[row, :, step * self._of_resource]
        picked *= self._emphasis
        return picked, own.reshape(-1, own.shape[-1])


def differs_by_agent(env: BatchEnv) -> bool:
    """Return whether an agent must know its index to find its values in a raw observation."""
    spaces = env.space_layout()
    return spaces is not None and (
        any(np.ndim(one.columns) > 1 for one in spaces.resource_features)
        or any(np.ndim(one.columns) > 0 for one in spaces.own_features)
    )


def _emphasis(steps: int, period: int, heard: int) -> Array:
    """Give a factor for each value of a resource's block, with the oldest step first.

    A network learns fastest from its largest inputs. The largest factors therefore go to the last
    step, and to the step one period before the coming one. The flags of use count double, as they
    are mostly 0.
    """
    ages = np.arange(steps)[::-1]
    factors = np.select(
        [np.isin(ages, (0, period - 1)), np.isin(ages, (1, period - 2))], [1.5, 0.5], 0.2
    )
    return np.outer(factors, [1] * heard + [2]).ravel().astype(np.float32)

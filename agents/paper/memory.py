"""What each learner remembers: its decisions, each lasting until its next."""

from typing import Any, NamedTuple

import numpy as np

from cv2x_env.core.compiling import numeric_jit

from ..baselines.arrays import Array


class Transitions(NamedTuple):
    """Arrays whose first axis is the learner."""

    observation: Array
    action: Array
    reward: Array  # summed and discounted until the next decision
    next_observation: Array
    next_mask: Array
    discount: Any = None  # of the next decision's value, and 0 without one; None: one step's


class ReplayMemory:
    """One ring buffer of transitions for each learner."""

    def __init__(self, learners: int, capacity: int, inputs: int, actions: int) -> None:
        self.stored = np.zeros(learners, np.int64)  # ever
        self.buffers = Transitions(
            np.zeros((learners, capacity, inputs), np.float32),
            np.zeros((learners, capacity), np.int64),
            np.zeros((learners, capacity), np.float32),
            np.zeros((learners, capacity, inputs), np.float32),
            np.ones((learners, capacity, actions), bool),
            np.zeros((learners, capacity), np.float32),
        )

        self._capacity, self._first_rows = capacity, np.arange(learners)[:, None] * capacity

    def add(self, transition: Transitions, learners: Array) -> None:
        """Store the transitions of the learners with these indices."""
        given = transition if transition.discount is not None else transition._replace(discount=0)
        slots = self.stored[learners] % self._capacity
        for buffer, values in zip(self.buffers, given, strict=True):
            buffer[learners, slots] = values[learners] if np.ndim(values) else values
        self.stored[learners] += 1

    def sample(self, size: int, rng: np.random.Generator) -> Transitions:
        """A minibatch for each learner from its own memory, with replacement."""
        filled = np.minimum(self.stored, self._capacity)[:, None]
        rows = self._first_rows + (rng.random((len(filled), size)) * filled).astype(np.int64)
        return Transitions._make(
            [x.reshape(-1, *x.shape[2:]).take(rows, axis=0) for x in self.buffers]
        )


class OpenDecisions:
    """Each learner's latest decision, while its rewards are still coming in."""

    def __init__(self, memory: ReplayMemory, discount: float) -> None:
        learners, _, inputs = memory.buffers.observation.shape
        self._memory, self._step_discount = memory, np.float32(discount)
        self.is_open = np.zeros(learners, bool)
        self.observation = np.zeros((learners, inputs), np.float32)
        self.action = np.zeros(learners, np.int64)
        self.reward, self.discount = np.zeros((2, learners), np.float32)

    def decide(self, who: Array, seen: Array, allowed: Array, actions: Array) -> None:
        """These learners' last decisions end here, and new ones begin."""
        self._turn(who, who, seen, allowed, who, actions)

    def earn(self, rewards: Array) -> None:
        """Add one step's rewards."""
        self.reward += self.discount * rewards
        self.discount *= self._step_discount

    def close(self, who: Array, seen: Array, allowed: Array, has_future: Array) -> None:
        """Store these learners' decisions. Without a future, `seen` adds nothing to their value."""
        self._turn(who, np.zeros_like(who), seen, allowed, has_future, self.action)

    def _turn(self, *arguments: Array) -> None:
        latest = (self.is_open, self.observation, self.action, self.reward, self.discount)
        _turn(self._memory.buffers, self._memory.stored, *latest, *arguments)

    def arrays(self) -> dict[str, Array]:
        """The state, to be read or filled in place."""
        names = ("is_open", "observation", "action", "reward", "discount")
        return {f"open.{name}": vars(self)[name] for name in names}


@numeric_jit
def _turn(
    memory: Transitions,
    stored: Array,
    is_open: Array,
    observation: Array,
    action: Array,
    reward: Array,
    discount: Array,
    ends: Array,
    begins: Array,
    seen: Array,
    allowed: Array,
    has_future: Array,
    actions: Array,
) -> None:
    for learner in range(len(stored)):
        if ends[learner] and is_open[learner]:
            slot = stored[learner] % memory.action.shape[1]
            for index in range(seen.shape[1]):
                memory.observation[learner, slot, index] = observation[learner, index]
                memory.next_observation[learner, slot, index] = seen[learner, index]
            for index in range(allowed.shape[1]):
                memory.next_mask[learner, slot, index] = allowed[learner, index]
            memory.action[learner, slot], memory.reward[learner, slot] = (
                action[learner],
                reward[learner],
            )
            memory.discount[learner, slot] = discount[learner] * has_future[learner]
            stored[learner] += 1
            is_open[learner] = False
        if begins[learner]:
            for index in range(seen.shape[1]):
                observation[learner, index] = seen[learner, index]
            is_open[learner], action[learner] = True, actions[learner]
            reward[learner], discount[learner] = 0, 1

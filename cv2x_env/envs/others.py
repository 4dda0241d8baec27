"""The other vehicles of a mixed fleet: their policy, on an interface of their own."""

import copy
import pkgutil

import numpy as np

from ..core.arrays import Array
from ..core.graph import Graph
from ..core.layer import Layer, Options, Seed, Start, Transition
from ..core.parts import check_present
from ..core.policy import Policy, PolicyError, PolicyInfo
from ..core.scenario import WorldSettings
from ..core.simulator import Simulator
from ..interfaces.simulator import RAW, Interface, checked_interface
from .simulator_layer import SimulatorLayer

# Only the package cv2x_agents knows the policies' names, and this package must load without it.
_LOADER = "cv2x_agents.loading:load_others"


def others_policy(scenario: WorldSettings, seed: int = 0) -> Policy:
    """Return the others' policy. A named one is built for the scenario without its mixed fleet."""
    others = scenario.others
    check_present(others)
    if callable(others):
        return others
    load = pkgutil.resolve_name(_LOADER)
    try:
        return load(others, scenario.unmixed(), seed)
    except ValueError as error:
        raise _misfit(error) from error


def _misfit(error: Exception) -> PolicyError:
    return PolicyError(f"the others cannot run here: {error}")


class _Junction(SimulatorLayer):
    """The layer below the others' interface, which puts the user's actions among the others'.

    It keeps the road's raw output in `outcome`.
    """

    rows: Array  # These index the user's agents in the flattened (copies, agents).
    actions: Array  # These are the actions of the user's agents.
    outcome: Transition | Start

    def reset(self, seed: Seed, options: Options) -> Start:
        self.outcome = start = super().reset(seed, options)
        return start

    def step(self, actions: Array) -> Transition:
        self.outcome = transition = super().step(self._merged(actions))
        return transition

    def leave_one_out(self, actions: Array) -> tuple[Array, Array]:
        return super().leave_one_out(self._merged(actions))

    def _merged(self, actions: Array) -> Array:
        merged, size = actions.copy(), actions.shape[2:]
        merged.reshape(-1, *size)[self.rows] = self.actions.reshape(-1, *size)
        return merged


class Others:
    """Plays a road, given the actions of the user's agents.

    The others' policy is asked for an action for every agent, so that a policy which relies on the
    agents' number or order works too. Its actions for the user's agents are dropped.
    """

    saved_attributes = ("observations", "masks", "actions")

    def __init__(self, scenario: WorldSettings, road: Simulator) -> None:
        policy = others_policy(scenario)
        try:
            if policy is scenario.others:
                policy = copy.deepcopy(policy)  # No other batch may share the policy's memory.
            self._declared = declared = PolicyInfo.of(policy)
            interface = checked_interface(declared.interface or RAW, road.scenario)
            declared.check_fits(interface, ())
            self._policy = declared.acting(policy, road.scenario)
        except Exception as error:
            raise _misfit(error) from error
        self._junction = _Junction(road)
        self._top: Layer = (
            self._junction if interface == RAW else Interface(self._junction, interface)
        )
        self._mine = np.zeros(road.agents_shape, bool)
        self.actions: Array | None = None

    def stateful_parts(self) -> list[object]:
        """List the objects whose state a checkpoint must hold."""
        return [self, self._policy, *[self._top] * (self._top is not self._junction)]

    def reset(self, seed: Seed, options: Options) -> Start:
        """Reset the road, and return its raw observations and info."""
        start = self._top.reset(seed, options)
        self._see(*start, is_new=self._junction.simulator.clock == 0)
        return self._junction.outcome[0], self._junction.outcome[-1]

    def begin(self, mine: Array) -> None:
        """Start in a new drop, in which these agents, bool (copies, agents), are the user's."""
        self._mine = mine
        self._junction.rows = np.flatnonzero(mine)
        if not mine.all():
            self._declared.restart_with(int(self._junction.simulator.keys[0] >> np.uint64(32)))
            self._declared.begin_episode()
        self._decided()  # Asking now makes a policy that does not fit fail at the reset.

    def step(self, actions: Array) -> Transition:
        """Play one step with these actions of the user's agents, and return the raw transition."""
        self._junction.actions = actions
        observations, *_, info = self._top.step(self._decided())
        self._see(observations, info, is_new=True)
        return self._junction.outcome  # type: ignore[return-value]

    def leave_one_out(self, actions: Array) -> tuple[Array, Array]:
        """Return the whole road's `leave_one_out`, with these actions of the user's agents."""
        self._junction.actions = actions
        return self._top.leave_one_out(self._decided())

    def _see(self, observations: Array, info: dict[str, Array], is_new: bool) -> None:
        self.observations, self.masks = observations, info["action_mask"]
        self.actions = None if is_new else self.actions

    def _decided(self) -> Array:
        """Return the others' actions for the coming step. Their policy is asked only once."""
        road, declared, space = self._junction.simulator, self._declared, self._top.action_space
        if self._mine.all():
            return np.zeros((*self._mine.shape, *(space.shape or ())), space.dtype)
        if self.actions is None:
            looks = [road.snapshot] * declared.centralized + [self._graph] * declared.communicates
            given = (self.observations, self.masks, [look() for look in looks], space)
            try:
                self.actions = declared.ask(self._policy, *given)
            except PolicyError as error:
                raise _misfit(error) from error
        return self.actions

    def _graph(self) -> Graph:
        whole = self._junction.graph()
        theirs = ~self._mine.ravel()[whole.edges].any(axis=0)
        return Graph(whole.edges[:, theirs], whole.gain_db[theirs], whole.num_nodes)

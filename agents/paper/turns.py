"""The paper's clusters, candidate RBs and turns at the crossroad, in training and in a policy."""

from functools import partial

import numpy as np

from cv2x_env import Policy, Scenario, Snapshot, decode_action
from cv2x_env.core.parts import check_present
from cv2x_env.core.policy import PolicyInfo
from cv2x_env.interfaces.simulator import RAW

from ..baselines.arrays import Array, silence_idle
from .clustering import NO_CLUSTER, Clusters
from .dqn import GreedyPolicy, raw_actions
from .federated_settings import FederatedSettings


class Coordinator:
    """Clusters, candidate RBs and turns in each world. Arrays start with (worlds, pairs)."""

    def __init__(
        self, scenario: Scenario, settings: FederatedSettings, worlds: int, interface: str = RAW
    ) -> None:
        self._scenario, self._settings = scenario, settings
        self._rb_of_action = decode_action(scenario, raw_actions(scenario, interface)).rb
        self._options = np.shape(scenario.space_layout().actions)[1]
        self._is_shortlist, actions = interface == "shortlist", len(self._rb_of_action)
        self.pair_clusters = np.full((worlds, scenario.num_pairs), NO_CLUSTER)
        self.ivue_clusters = np.full((worlds, scenario.num_ivues), NO_CLUSTER)
        self.candidates = np.ones((worlds, scenario.num_pairs, actions), bool)
        self.held = np.zeros((worlds, scenario.num_pairs), np.int64)
        self.has_turn = np.zeros((worlds, scenario.num_pairs), bool)  # in the last `take_turns`
        self._ordered_clusters: Array = np.zeros(0, int)

    def is_up_to_date(self, clock_ms: int, active: Array) -> bool:
        """Whether `follow` would change nothing, which saves taking a snapshot."""
        due = clock_ms % self._settings.clustering_period == 0
        return not due and bool((active == (self.pair_clusters >= 0)).all() and active.any())

    def follow(self, view: Snapshot) -> None:
        """Cluster anew when it is due, and place the pairs that have become active."""
        clock_ms = int(view.clock_ms[0])
        if clock_ms == 0:
            self.held[:] = 0
        due = clock_ms % self._settings.clustering_period == 0 or (self.ivue_clusters < 0).any()
        changed = (view.active != (self.pair_clusters >= 0)).any(axis=1)
        for world in np.flatnonzero(changed | due):
            pairs, gain, active = self.pair_clusters[world], view.gain[world], view.active[world]
            if due:
                found = self._settings.clusters_of(gain, active)
                pairs[:], self.ivue_clusters[world] = found.pairs, found.ivues
            clusters = Clusters(pairs, self.ivue_clusters[world])
            pairs[~active] = NO_CLUSTER
            for pair in np.flatnonzero(active & (pairs < 0)).tolist():
                pairs[pair] = clusters.for_newcomer(gain, pair)
            for cluster in set(pairs.tolist()):
                rbs = clusters.candidate_rbs(cluster, self._scenario.num_rbs)
                self.candidates[world, pairs == cluster] = self._actions_on(rbs)
        self.candidates[..., 0] = True  # silence takes no RB
        # A held RB that is no longer a candidate is given up at once.
        self.held *= np.take_along_axis(self.candidates, self.held[..., None], axis=2)[..., 0]

    def _actions_on(self, rbs: Array) -> Array:
        if not self._is_shortlist:
            return rbs[self._rb_of_action]
        # A shortlist hides whose RB its last place holds, so any I-VUE in the cluster closes it.
        allowed = np.ones(len(self._rb_of_action), bool)
        allowed[-self._options :] = rbs.all()
        return allowed

    def take_turns(self, clock_ms: int, wishes: Array, masks: Array) -> Array:
        """One pair in each cluster takes its wish, if it has a load; the others hold on."""
        if not np.array_equal(self._ordered_clusters, self.pair_clusters):
            together = self.pair_clusters[:, :, None] == self.pair_clusters[:, None]
            self._place, self._size = np.tril(together, -1).sum(axis=2), together.sum(axis=2)
            self._ordered_clusters = self.pair_clusters.copy()
        self.has_turn = masks[..., 1] != 0
        if self._settings.take_turns:
            self.has_turn &= self._place == clock_ms % self._size
        np.copyto(self.held, wishes, where=self.has_turn)
        actions = silence_idle(self.held, masks)
        if self._is_shortlist:  # the RB that it has just used is now in the first place
            np.copyto(self.held, (self.held - 1) % self._options + 1, where=self.held > 0)
        return actions


class InTurns:
    """Any decentralised rule under the base station's clusters, candidate RBs and turns."""

    centralized = True

    def __init__(
        self, rule: Policy, scenario: Scenario, settings: FederatedSettings, interface: str = RAW
    ) -> None:
        check_present(settings.cluster)
        self._rule = rule
        self.interface = interface
        self._new_coordinator = partial(Coordinator, scenario, settings, interface=interface)
        self.coordinator = self._new_coordinator(0)
        self.restart = PolicyInfo.of(rule).restart

    def __call__(self, observations: Array, masks: Array, view: Snapshot) -> Array:
        if len(self.coordinator.held) != len(masks):
            self.coordinator = self._new_coordinator(len(masks))
        clock_ms = int(view.clock_ms[0])
        if not self.coordinator.is_up_to_date(clock_ms, view.active):
            self.coordinator.follow(view)
        wishes = self._wishes(observations, (masks != 0) & self.coordinator.candidates)
        return self.coordinator.take_turns(clock_ms, wishes, masks)

    def _wishes(self, observations: Array, allowed: Array) -> Array:
        return np.asarray(self._rule(observations, allowed))


class FederatedPolicy(InTurns):
    """Frozen networks under the base station's clustering, for which it needs the snapshot."""

    name = "federated-dqn"
    _identities: Array | None = None

    def __init__(self, rule: GreedyPolicy, scenario: Scenario, settings: FederatedSettings) -> None:
        super().__init__(rule.best_actions, scenario, settings, rule.interface)
        self._greedy = rule
        self.reset = rule.reset

    def __call__(self, observations: Array, masks: Array, view: Snapshot) -> Array:
        # A history holds what the pair did, which is not its wish while it waits for its turn.
        actions = super().__call__(self._greedy.inputs(observations), masks, view)
        return self._greedy.input.remember(actions)

    def take_identities(self, identities: Array | None) -> None:
        """On an anonymous task each vehicle gets a network at random, as other learners' do."""
        self._identities = identities

    def _wishes(self, observations: Array, allowed: Array) -> Array:
        if self._identities is None:
            return super()._wishes(observations, allowed)
        # Each vehicle takes the next free row in its network's column.
        column = self._identities.ravel()
        order = np.argsort(column, kind="stable")
        row = np.empty_like(column)
        row[order] = np.arange(len(column)) - np.searchsorted(column[order], column[order])
        dealt = []
        for values in (observations, allowed):
            dealt.append(np.ones((row.max() + 1, *values.shape[1:]), values.dtype))
            dealt[-1][row, column] = values.reshape(len(column), -1)
        return super()._wishes(*dealt)[row, column].reshape(self._identities.shape)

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
    """Keeps each copy's clusters, candidate RBs and turns. Its arrays have the copies first."""

    def __init__(
        self, scenario: Scenario, settings: FederatedSettings, copies: int, interface: str = RAW
    ) -> None:
        self._scenario = scenario
        self._settings = settings
        self._rb_of_action = decode_action(scenario, raw_actions(scenario, interface)).rb
        self._options = np.shape(scenario.space_layout().actions)[1]
        self._is_shortlist = interface == "shortlist"
        actions = len(self._rb_of_action)
        self.pair_clusters = np.full((copies, scenario.num_pairs), NO_CLUSTER)
        self.ivue_clusters = np.full((copies, scenario.num_ivues), NO_CLUSTER)
        self.candidates = np.ones((copies, scenario.num_pairs, actions), bool)
        self.held = np.zeros((copies, scenario.num_pairs), np.int64)
        # These pairs had their turn in the last call of `take_turns`.
        self.has_turn = np.zeros((copies, scenario.num_pairs), bool)
        self._ordered_clusters: Array = np.zeros(0, int)

    def is_up_to_date(self, clock_ms: int, active: Array) -> bool:
        """Return whether `follow` would change nothing, so that no snapshot need be taken."""
        due = clock_ms % self._settings.clustering_period == 0
        return not due and bool((active == (self.pair_clusters >= 0)).all() and active.any())

    def follow(self, view: Snapshot) -> None:
        """Cluster anew when it is due, and place the pairs that have become active."""
        clock_ms = int(view.clock_ms[0])
        if clock_ms == 0:
            self.held[:] = 0
        due = clock_ms % self._settings.clustering_period == 0 or (self.ivue_clusters < 0).any()
        changed = (view.active != (self.pair_clusters >= 0)).any(axis=1)
        for copy_index in np.flatnonzero(changed | due):
            pairs = self.pair_clusters[copy_index]
            gain = view.gain[copy_index]
            active = view.active[copy_index]
            if due:
                found = self._settings.clusters_of(gain, active)
                pairs[:] = found.pairs
                self.ivue_clusters[copy_index] = found.ivues
            clusters = Clusters(pairs, self.ivue_clusters[copy_index])
            pairs[~active] = NO_CLUSTER
            for pair in np.flatnonzero(active & (pairs < 0)).tolist():
                pairs[pair] = clusters.for_newcomer(gain, pair)
            for cluster in set(pairs.tolist()):
                rbs = clusters.candidate_rbs(cluster, self._scenario.num_rbs)
                self.candidates[copy_index, pairs == cluster] = self._actions_on(rbs)
        self.candidates[..., 0] = True  # Silence needs no RB, so it is always allowed.
        # A held RB that is no longer a candidate is given up at once.
        self.held *= np.take_along_axis(self.candidates, self.held[..., None], axis=2)[..., 0]

    def _actions_on(self, rbs: Array) -> Array:
        if not self._is_shortlist:
            return rbs[self._rb_of_action]
        # The shortlist's last place holds an I-VUE's RB, but it does not say which. A cluster that
        # contains an I-VUE therefore cannot use that place.
        allowed = np.ones(len(self._rb_of_action), bool)
        allowed[-self._options :] = rbs.all()
        return allowed

    def take_turns(self, clock_ms: int, wishes: Array, masks: Array) -> Array:
        """Return the actions to play.

        In each cluster, the pair whose turn it is takes the action that it wishes, if it has a
        load. The other pairs hold their last actions.
        """
        if not np.array_equal(self._ordered_clusters, self.pair_clusters):
            together = self.pair_clusters[:, :, None] == self.pair_clusters[:, None]
            self._place = np.tril(together, -1).sum(axis=2)
            self._size = together.sum(axis=2)
            self._ordered_clusters = self.pair_clusters.copy()
        self.has_turn = masks[..., 1] != 0
        if self._settings.take_turns:
            self.has_turn &= self._place == clock_ms % self._size
        np.copyto(self.held, wishes, where=self.has_turn)
        actions = silence_idle(self.held, masks)
        # The RB that a pair has just used moves to the shortlist's first place.
        if self._is_shortlist:
            np.copyto(self.held, (self.held - 1) % self._options + 1, where=self.held > 0)
        return actions


class InTurns:
    """Any decentralized rule under the base station's clusters, candidate RBs and turns."""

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
        """Note which network each vehicle uses. An anonymous task deals them out at random."""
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

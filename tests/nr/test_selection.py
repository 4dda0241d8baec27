"""Each step of the selection on a hand-worked case, and the grants that come of it."""

import numpy as np
import pytest

from cv2x_agents.loading import load_policy
from cv2x_env import BatchEnv, NRSidelink, evaluate
from cv2x_env.worlds.nrsidelink.selection import FREE, Request, find_candidates
from cv2x_env.worlds.nrsidelink.spaces import decode_observation, encode_action
from cv2x_env.worlds.nrsidelink.state import DEAF

# Slots of 1 ms, and five subchannels.
SMALL = NRSidelink(subcarrier_khz=15, bandwidth_mhz=10, vehicles_per_km=10, warmup_s=0)
NOW = 1000


class Memory:
    """What vehicle 0 has heard, written by hand."""

    def __init__(self, **settings):
        env = BatchEnv(1, SMALL.replace(**settings))
        env.reset(0)
        self.state, self.tables = env.simulator._state, env.simulator._tables
        self.one_copy = env.simulator._copy(0)

    def hear(self, slot, first, width=1, rsrp_dbm=-80, period=100, later=(), urgent=False):
        row = slot % self.state.senders.shape[1]
        number = self.state.senders[0, row]
        sci = self.state.scis[0, row, number]
        sci["period"], sci["width"], sci["is_urgent"] = period, width, urgent
        for index, resource in enumerate([(0, first), *later]):
            sci["gaps"][index], sci["firsts"][index], sci["resources"] = *resource, index + 1
        bits = np.float32(10 ** (rsrp_dbm / 10)).view(np.int32)
        self.state.heard[0, 0, row, first] = bits & ~0xFFFF | number
        self.state.senders[0, row] += 1

    def send(self, slot):
        row = slot % self.state.senders.shape[1]
        self.state.heard[0, 0, row, 0], self.state.senders[0, row] = DEAF, 1

    def dropped(self, window=100, width=1, period=100, counter=5, urgent=0):
        """The (slot, first subchannel) that are not candidates."""
        request = Request(NOW, NOW + 1, NOW + window, width, period, counter, urgent)
        excess = np.zeros((window, 6), np.float32)
        find_candidates(self.tables, self.one_copy, 0, request, excess)
        assert (excess[:, 6 - width :] != FREE).all()  # No packet fits from there.
        return {(NOW + 1 + s, f) for s, f in np.argwhere(excess[:, : 6 - width] != FREE).tolist()}


def whole(*slots):
    return {(slot, first) for slot in slots for first in range(5)}


def test_step_1_candidates_overlap_unless_aligned():
    assert Memory().dropped(width=2) == set()
    odd = {(slot, first) for slot in (1001, 1002) for first in (1, 3)}
    assert Memory(aligned_subchannels=True).dropped(window=2, width=2) == odd


def test_step_2_only_the_sensing_window_counts():
    for sensing_ms, expected in ((100, {(1098, 0)}), (1100, {(1098, 0), (1050, 0)})):
        memory = Memory(sensing_window_ms=sensing_ms, deadline_ms=200)
        memory.hear(850, 0, period=200)
        memory.hear(998, 0)
        memory.hear(999, 0)  # This is within Tproc0, so it does not count.
        assert memory.dropped() == expected


def test_step_3_slots_after_an_unheard_one_go_unless_too_few_are_left():
    memory = Memory()
    memory.send(950)
    memory.send(870)  # The pool's other period, of 200 ms, projects this slot to 1070.
    assert memory.dropped() == whole(1050, 1070)
    memory = Memory()
    for slot in range(901, 909):
        memory.send(slot)
    assert memory.dropped(window=10) == whole(*range(1001, 1009))  # Exactly a fifth is left.
    memory.send(909)
    assert memory.dropped(window=10) == set()


def test_step_4_announced_resources_go():
    memory = Memory()
    memory.hear(920, first=2, width=2)
    memory.hear(930, 0, rsrp_dbm=-110.1)
    memory.hear(940, 0, period=0)
    assert memory.dropped() == {(1020, 2), (1020, 3)}
    assert memory.dropped(width=2) == {(1020, 1), (1020, 2), (1020, 3)}

    memory = Memory()
    memory.hear(990, 1, later=[(15, 4)])
    assert memory.dropped() == {(1090, 1), (1005, 4)}
    memory = Memory()
    memory.hear(985, 1, period=20)  # This is projected five times.
    memory.hear(975, 2, period=20)  # This was heard too long ago to be projected so often.
    assert memory.dropped(period=0) == {(slot, 1) for slot in range(1005, 1086, 20)}


def test_step_4_looks_at_its_own_repeats():
    memory = Memory()
    memory.hear(960, 3, period=200)
    assert memory.dropped(period=0) == set()
    assert memory.dropped(period=100) == {(1060, 3)}
    assert memory.dropped(window=10, period=10, counter=2) == {(1010, 3)}
    # The grant ends before the two would meet.
    assert memory.dropped(window=10, period=10, counter=1) == set()


def test_step_4_has_a_threshold_for_each_pair_of_priorities():
    memory = Memory(rsrp_thresholds_dbm=(-100, -120, -90, -100))
    memory.hear(910, 0, rsrp_dbm=-95)
    memory.hear(920, 0, rsrp_dbm=-110, urgent=True)
    assert memory.dropped() == {(1010, 0), (1020, 0)}
    assert memory.dropped(urgent=1) == set()


def test_step_5_raises_the_threshold_by_3_db_until_a_fifth_is_left():
    memory = Memory()
    for slot, rsrp_dbm in enumerate([-108, -103, -100.5, *[-90] * 7], start=901):
        memory.hear(slot, 0, width=5, rsrp_dbm=rsrp_dbm)
    assert memory.dropped(window=10) == whole(*range(1003, 1011))
    own = memory.state.agents[0, 0]
    assert (own["free_share"], own["raised_db"]) == (0, 9)


def transmissions(steps, action=0, **settings):
    """Each vehicle's (slot, first subchannel, announced period), as they went on the air."""
    env = BatchEnv(1, SMALL.replace(max_cycles=steps, **settings), autoreset=False)
    env.reset(0)
    state, sent = env.simulator._state, [[] for _ in range(env.num_agents)]
    for step in range(steps):
        env.step(np.full((1, env.num_agents), action))
        for slot in range(100 * step, 100 * step + 100):
            row = slot % state.senders.shape[1]
            for sci in state.scis[0, row, : state.senders[0, row]]:
                sent[sci["agent"]].append((slot, sci["firsts"][0], sci["period"]))
    return [np.array(own) for own in sent]


def packets_of_each_grant(sent):
    return np.concatenate([np.diff(np.flatnonzero(own[:, 2] == 0)) for own in sent])


def test_a_grant_repeats_for_its_counter_and_its_last_packet_announces_nothing():
    sent = transmissions(200, message_bytes=100)
    assert set(packets_of_each_grant(sent)) == set(range(5, 16))
    for own in sent:
        goes_on = own[:-1, 2] == 100
        assert (np.diff(own[:, :2], axis=0)[goes_on] == [100, 0]).all()
    kept = packets_of_each_grant(transmissions(400, message_bytes=100, keep_probability=0.6))
    assert kept.mean() == pytest.approx(10 / 0.4, rel=0.15)
    fast = packets_of_each_grant(transmissions(60, messages="periodic-2", message_bytes=100))
    assert (fast.min(), fast.max()) == pytest.approx((25, 75), abs=1)


def test_step_6_draws_uniformly_and_keeps_copies_near():
    sent = transmissions(100, scheduling="dynamic", message_bytes=100)
    everything = np.concatenate(sent)
    assert not everything[:, 2].any()
    np.testing.assert_allclose(np.bincount(everything[:, 1]) / len(everything), 0.2, atol=0.03)
    gaps = np.concatenate([np.diff(own[:, 0]) for own in sent])
    # The gap varies as the difference of two uniform delays.
    assert gaps.std() == pytest.approx(100 / 6**0.5, rel=0.05)
    for own in transmissions(20, scheduling="dynamic", transmissions=3, reevaluation=False):
        gaps = np.diff(own[: len(own) // 3 * 3, 0].reshape(-1, 3))
        assert gaps.min() >= 1 and gaps.max() <= 31


def test_reevaluation_avoids_what_was_announced_since():
    def prr(reevaluation):
        settings = {"scheduling": "dynamic", "transmissions": 3, "vehicles_per_km": 60}
        scenario = SMALL.replace(**settings, reevaluation=reevaluation, max_cycles=20)
        return evaluate(
            load_policy("standard", scenario), scenario, 4, anonymous=False
        ).per_episode["prr"]

    assert (prr(True) > prr(False)).all()


def planned_by_hand(slots, rival_slots, **settings):
    """Vehicle 0 has just selected `slots` on subchannel 2, and vehicle 1 `rival_slots` there.

    Nobody has another message. Returns 0's (slot, subchannel) as sent, and then its grant's.
    """
    env = BatchEnv(1, SMALL.replace(path_loss=lambda x: 60 + x.distance_m / 15, **settings))
    env.reset(0)
    state = env.simulator._state
    state.sources["next_ms"] = np.inf
    for agent, own_slots in enumerate((slots, rival_slots)):
        own, plan = state.agents[0, agent], state.plans[0, agent]
        plan["slots"][: len(own_slots)], plan["firsts"], plan["copies"] = (
            own_slots,
            2,
            len(own_slots),
        )
        plan["width"], plan["period"], plan["counter"] = 1, 100 * (agent == 0), 10
        own["copies_wanted"], own["is_new_grant"] = len(own_slots), True
        own["power_mw"], own["needed_sinr"] = 1e9, 1
    state.agents["check_at"][0, 0] = slots[0] - 3
    state.vehicles[0, :2, state.holders[0, 1]] = state.vehicles[0, :2, state.holders[0, 0]]
    env.step(np.zeros((1, env.num_agents), int))
    scis = [(slot, x) for slot in range(100) for x in state.scis[0, slot, : state.senders[0, slot]]]
    grant = state.grants[0, 0]
    sent = [(slot, int(sci["firsts"][0])) for slot, sci in scis if sci["agent"] == 0]
    return sent, list(zip(grant["slots"].tolist(), grant["firsts"].tolist(), strict=True))


@pytest.mark.parametrize(
    ("slots", "rival_slots", "checks_copies", "moves"),
    [
        # Slot 35 first names slot 50, so it is checked at 32.
        ((10, 35, 50), (20, 50), True, True),
        ((10, 35, 50), (30, 50), True, True),  # Slot 30 is the last that the check can have sensed.
        ((10, 35, 50), (31, 50), True, False),
        ((10, 35, 50), (20, 50), False, False),
        ((10, 35, 41), (20, 41), True, False),  # Slot 10 has named slot 41, which may not move.
        ((10, 35, 50), (20, 35), True, False),  # Slot 10 has named slot 35 too.
        # The check is at slot 9, before the first copy, and the resources are still free.
        ((10, 12, 43), (6, 37), True, False),
    ],
)
def test_a_copy_is_checked_before_the_sci_that_first_names_it(
    slots, rival_slots, checks_copies, moves
):
    sent, grant = planned_by_hand(slots, rival_slots, reevaluate_copies=checks_copies)
    assert sent[:2] == [(slot, 2) for slot in slots[:2]] and len(sent) == 3
    assert (sent[2] != (slots[2], 2)) == moves and 0 < sent[2][0] - slots[1] <= 31
    assert grant == [(slot + 100, first) for slot, first in sent]


@pytest.mark.parametrize("scheduling", ["dynamic", "semi-persistent"])
def test_checking_copies_on_a_crowded_road_loses_no_packet_and_keeps_deadlines(scheduling):
    scenario = SMALL.replace(scheduling=scheduling, transmissions=3, vehicles_per_km=60)
    scenario = scenario.replace(reevaluate_copies=True, max_cycles=15, age_cap_ms=1000)
    policy = load_policy("standard", scenario)
    rows = evaluate(policy, scenario, 1, anonymous=False, records=True).records
    assert (rows["arrival_ms"] <= 1300).sum() == 13 * 120 and np.nanmax(rows["latency_ms"]) <= 100
    assert rows["transmissions"].min() >= 1 and rows["transmissions"].mean() > 2.95


@pytest.mark.parametrize(
    ("is_urgent", "normal", "urgent", "is_sent"),
    [
        *((False, 29, 0, True), (False, 30, 0, False)),
        *((False, 10, 89, True), (False, 10, 90, False)),
        *((True, 40, 59, True), (True, 40, 60, False)),
    ],
)
def test_the_cr_limit_holds_for_every_priority_that_a_packet_adds_to(
    is_urgent, normal, urgent, is_sent
):
    """Of 5,000 resources a second, at a CBR of 0.7: 30 for normal packets, and 100 for all."""
    env = BatchEnv(
        1, SMALL, congestion_control=True, urgent_share=int(is_urgent), message_bytes=100
    )
    env.reset(0)
    state = env.simulator._state
    state.sources["next_ms"], own = np.inf, state.agents[0, 0]
    state.sources["next_ms"][0, 0], own["busy_ratio"], own["used"][:, 5] = 0, 0.7, (normal, urgent)
    env.step(np.zeros((1, env.num_agents), int))
    assert state.tallies["dropped"][0, 0] == (not is_sent)


def steady(gap_ms, sizes):
    return lambda rng, number: (np.full(len(number), gap_ms), np.take(sizes, number % len(sizes)))


@pytest.mark.parametrize(
    ("settings", "keeps"),
    [
        ({"messages": steady(300, [100])}, True),  # Two periods go unused.
        ({"messages": steady(400, [100])}, False),  # Three periods go unused.
        # The vehicle is silent for over 1 s.
        ({"messages": steady(1100, [100]), "reservation_period_ms": 500}, False),
        ({"messages": steady(150, [100]), "deadline_ms": 40}, False),  # The grant comes too late.
    ],
)
def test_other_reasons_to_reselect(settings, keeps):
    sent = transmissions(100, **settings)
    period = settings.get("reservation_period_ms", 100)
    same = np.concatenate([np.diff(own[:, 0]) % period == 0 for own in sent])
    assert same.mean() > 0.85 if keeps else same.mean() < 0.1


def test_a_packet_that_does_not_fit_gets_a_new_grant_or_a_one_off():
    def share_announcing_nothing(misfit):
        sent = transmissions(60, messages=steady(100, [100, 100, 100, 500]), misfit=misfit)
        return np.mean(np.concatenate(sent)[:, 2] == 0)

    assert share_announcing_nothing("reselect") == pytest.approx(0.09, abs=0.03)
    assert share_announcing_nothing("one-off") > 0.2


def test_an_agent_can_reselect_or_send_every_other_message():
    halved = transmissions(40, encode_action(SMALL, send_every=2), message_bytes=100)
    assert all(len(own) in (19, 20) and set(own[:, 2]) <= {0, 200} for own in halved)
    moving = transmissions(40, encode_action(SMALL, grant="reselect"), message_bytes=100)
    assert np.mean(np.concatenate([np.diff(own[:, 0]) for own in moving]) == 100) < 0.1


def test_congestion_control_holds_the_cr_to_the_limit_of_each_priority():
    crowded = SMALL.replace(messages="periodic-2", vehicles_per_km=15, street_length_m=1100, mcs=16)
    crowded = crowded.replace(channel="highway", max_cycles=25, urgent_share=0.05, warmup_s=1.5)
    seen = {}
    for controlled in (False, True):
        env = BatchEnv(1, crowded, congestion_control=controlled, autoreset=False)
        env.reset(0)
        for _ in range(25):
            observations = env.step(np.zeros((1, env.num_agents), int))[0]
        seen[controlled] = decode_observation(crowded, observations[0])
    assert seen[False].channel_busy_ratio.min() > 0.65
    assert seen[False].occupancy_ratio.min() > 0.06
    assert seen[True].occupancy_ratio.max() < 0.037 and seen[True].dropped.sum() > 0

    scenario = crowded.replace(send_every_choices=(1, 2, 3, 4))
    result = evaluate(load_policy("dcc", scenario), scenario, 1, anonymous=False)
    assert 0.5 < result.metrics["dropped_share"]["mean"] < 0.76


def test_a_vehicle_that_comes_knows_nothing_of_what_its_agent_heard_before(tmp_path):
    lines = ["time,id,x,y,angle"]
    for time_s in (0, 1, 1.1, 3):
        lines += [f"{time_s},{name},{10 * name},0,90" for name in range(1, 9)]
        lines += [f"{time_s},leaves,0,0,90" if time_s <= 1 else f"{time_s},comes,5000,0,90"]
    (tmp_path / "road.csv").write_text("\n".join(lines))
    scenario = NRSidelink(
        trace=tmp_path / "road.csv", trace_evaluation_share=0, max_cycles=29, warmup_s=0
    )
    # With this period, old announcements still act.
    scenario = scenario.replace(reservation_period_ms=500)
    env = BatchEnv(1, scenario, autoreset=False)
    env.reset(0)
    reselect, seen = np.full((1, 9), encode_action(scenario, grant="reselect")), []
    for _ in range(15):
        seen.append(decode_observation(scenario, env.step(reselect)[0][0]))
    ((step, agent),) = np.argwhere([one.is_new for one in seen])
    assert seen[step - 1].free_share[agent] < 0.96  # The agent's last vehicle had neighbours.
    assert seen[step + 1].arrived[agent] > 0.99 and seen[step + 1].free_share[agent] == 1

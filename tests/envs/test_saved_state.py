"""What a checkpoint holds of wrappers and simulators, and what it refuses to lose."""

import enum
import itertools
import json
import logging
import threading

import numpy as np
import pytest
from helpers import SMALL_WORLDS, any_actions, example

from cv2x_env import BatchEnv, BatchWrapper, Scenario
from cv2x_env.envs.saved_state import load_state, save_state

SCENARIOS = SMALL_WORLDS | {
    "own world": example("own_world").Aloha(),
    "mixed": Scenario(others="listen", share=0.5),
}
Phase = enum.Enum("Phase", "EARLY LATE")


class Holder:
    def __init__(self, **attributes):
        vars(self).update(attributes)


class Slotted:
    __slots__ = ("count",)


@pytest.mark.parametrize("scenario", SCENARIOS.values(), ids=SCENARIOS)
def test_the_declared_state_is_all_that_the_next_steps_depend_on(scenario):
    interface = "shortlist" if scenario.space_layout() else None
    one, twin = (
        BatchWrapper(BatchEnv(2, scenario, interface=interface, world="persistent"))
        for _ in range(2)
    )
    rng = np.random.default_rng(0)
    one.reset(0), twin.reset(0)
    for _ in range(7):
        one.step(any_actions(one, rng))
        twin.step(any_actions(one, rng))
    load_state(twin.stateful_parts(), json.loads(json.dumps(save_state(one.stateful_parts()))))
    for _ in range(7):
        actions = any_actions(one, rng)
        np.testing.assert_equal(one.step(actions), twin.step(actions))


def test_a_copy_of_a_wrapper_without_state_has_none():
    first = BatchWrapper(BatchEnv(1, "k5"))
    assert save_state(BatchEnv(2, first).wrappers(), save_state([first])) == {"BatchWrapper 0": {}}


def test_no_private_name_of_ours_is_stored():
    env = BatchEnv(1, "k5", interface="shortlist", continuous_power=True)
    env.reset(0)
    assert '"_' not in json.dumps(save_state(env.stateful_parts()))


@pytest.mark.parametrize(
    "value",
    [itertools.count(), threading.Lock(), (x for x in ()), Slotted(), {Holder(): 1}],
    ids=type,
)
def test_state_that_cannot_be_saved_is_refused_until_it_is_named(value):
    class Knowing(Holder):
        unsaved_attributes = ("odd",)

    with pytest.raises(ValueError, match=r"Holder\.odd would be lost.*unsaved_attributes"):
        save_state([Holder(odd=value)])
    assert save_state([Knowing(odd=value, count=1)]) == {"Knowing 0": {"count": 1}}


def test_an_open_file_is_refused_and_stays_usable(tmp_path):
    with (tmp_path / "log.txt").open("w") as file:
        with pytest.raises(ValueError, match=r"Holder\.log would be lost"):
            save_state([Holder(log=file)])
        assert file.write("fine") == 4


def test_state_that_has_nowhere_to_go_is_refused():
    saved = save_state([Holder(mean=Holder(count=3))])
    with pytest.raises(ValueError, match=r"Holder\.mean would be lost.*not made in __init__"):
        load_state([Holder(mean=None)], saved)


def test_immutable_values_come_back_and_stateless_ones_are_no_obstacle():
    def holder(*values):
        return Holder(values=list(values), log=logging.getLogger("mine"), empty=Holder())

    later, first = (Phase.LATE, b"ab", frozenset({1})), holder(Phase.EARLY, b"", frozenset())
    load_state([first], json.loads(json.dumps(save_state([holder(*later)]))))
    assert first.values == list(later) and Phase.EARLY.name == "EARLY"

"""Speed and memory. Times that are compared are taken in turn, round after round, in one run.

A floor is the time that NumPy takes to draw one subframe's fading, (K + M)(K + 1) values.
"""

import importlib.util
import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from pathlib import Path
from typing import Any

import gymnasium
import numpy as np

from cv2x_env import ENV_ID, BatchEnv, Scenario, parallel_env

from ..dqn import DQN
from ..learner import one_thread
from ..support.arrays import Array, random_legal_actions
from ..support.stacked_q import Transitions, q_values
from .separate_dqn import SeparateLearner

PAIRS, WORLDS, EPISODE = 20, 1024, 10
Work = Callable[[], int]  # does some steps, and says how many
_FIRST_STEP = "import cv2x_env; e = cv2x_env.BatchEnv(1); e.reset(0); e.step([[0] * 10])"


def seconds_each(works: dict[str, Work], rounds: int) -> dict[str, float]:
    """The time of one step of each work: the best round, as other load can only add to it."""
    best = dict.fromkeys(works, np.inf)
    for _ in range(rounds + 1):
        for name, work in works.items():
            started = time.perf_counter()
            steps = work()
            best[name] = min(best[name], (time.perf_counter() - started) / steps)
    return best


def _legal_actions(worlds: int, pairs: int) -> Array:
    """An episode's actions (subframes, worlds, pairs), each legal for a pair with a load."""
    masks = BatchEnv(worlds, num_pairs=pairs).reset(0)[1]["action_mask"]
    rng = np.random.default_rng(0)
    return np.array([random_legal_actions(masks, rng) for _ in range(EPISODE)])


def _floor() -> Work:
    rng, buffer = np.random.default_rng(0), np.empty(4096 * (PAIRS + 5) * (PAIRS + 1), np.float32)
    return lambda: len(rng.standard_exponential(dtype=np.float32, out=buffer)) and 4096


def _episode(step: Callable[[Any], Any], actions: Any, worlds: int, reset: Any = None) -> Work:
    def work() -> int:
        for subframe_actions in actions:
            _held = step(subframe_actions)  # as in a training loop, until the next step returns
        if reset is not None:
            reset()
        return EPISODE * worlds

    return work


def _batch(worlds: int = WORLDS, pairs: int = PAIRS, threads: int = 1) -> Work:
    env = BatchEnv(worlds, num_pairs=pairs, num_threads=threads)
    env.reset(0)
    return _episode(env.step, _legal_actions(worlds, pairs), worlds)


def _pettingzoo(pairs: int = PAIRS) -> Work:
    env = parallel_env(num_pairs=pairs)
    env.reset(0)
    actions = [dict(zip(env.agents, a[0].tolist(), strict=True)) for a in _legal_actions(1, pairs)]
    episode = _episode(env.step, actions, 1, env.reset)
    return lambda: sum(episode() for _ in range(25))


def _vector() -> Work:
    env = gymnasium.make_vec(ENV_ID, WORLDS, num_pairs=PAIRS, num_threads=1)
    env.reset(seed=0)
    actions = _legal_actions(WORLDS, PAIRS)
    return _episode(env.step, actions, WORLDS, lambda: env.step(actions[0]))  # that step resets


def _sb3() -> Work:
    from cv2x_env.adapters.sb3 import PairVecEnv

    class WithoutInfoDicts(PairVecEnv):
        def _infos(self, info: dict[str, Any]) -> list[dict[str, Any]]:
            return []

    env = WithoutInfoDicts(WORLDS, num_pairs=PAIRS, num_threads=1)
    env.reset()
    return _episode(env.step, _legal_actions(WORLDS, PAIRS).reshape(EPISODE, -1), WORLDS)


def time_fronts(rounds: int) -> dict[str, float]:
    """Seconds for a floor, and for a world-step of each front."""
    works = {
        "floor": _floor(),
        "BatchEnv, 1 thread": _batch(),
        "BatchEnv, 2 threads": _batch(threads=2),
        "make_vec": _vector(),
        "parallel_env": _pettingzoo(),
    }
    if importlib.util.find_spec("stable_baselines3"):
        works["SB3 VecEnv, without info dicts"] = _sb3()
    return seconds_each(works, rounds)


def threads_agree() -> bool:
    """Whether one and two threads give the same bits over two episodes."""
    one, two = (BatchEnv(WORLDS, num_pairs=PAIRS, num_threads=threads) for threads in (1, 2))
    one.reset(0), two.reset(0)
    steps = ((one.step(a), two.step(a)) for a in [*_legal_actions(WORLDS, PAIRS)] * 2)
    return all(np.array_equal(x[0], y[0]) and np.array_equal(x[1], y[1]) for x, y in steps)


def scaling(rounds: int) -> tuple[float, float]:
    """The time of a step with ten times the pairs, and with ten times the worlds, as ratios."""
    works = {
        "10": _batch(128, 10),
        "100": _batch(128, 100),
        "few": _batch(WORLDS),
        "many": _batch(10 * WORLDS),
    }
    seconds = seconds_each(works, rounds)
    return seconds["100"] / seconds["10"], 10 * seconds["many"] / seconds["few"]


def bytes_per_world() -> float:
    """Peak memory of building and stepping a batch, outputs included."""
    actions = _legal_actions(WORLDS, PAIRS)
    tracemalloc.start()
    try:
        env = BatchEnv(WORLDS, num_pairs=PAIRS)
        env.reset(0)
        _episode(env.step, [*actions] * 2, WORLDS)()
        return tracemalloc.get_traced_memory()[1] / WORLDS
    finally:
        tracemalloc.stop()


def resident_growth_bytes(steps: int) -> int | None:
    """How much the process grows while one world takes `steps` steps. Linux only."""
    status = Path("/proc/self/statm")
    if not status.exists():
        return None
    episode = _batch(1)
    sizes = []
    for episodes in (100, steps // EPISODE):
        for _ in range(episodes):
            episode()
        sizes.append(int(status.read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE"))
    return sizes[1] - sizes[0]


def start_up_seconds() -> tuple[float, float]:
    """Import and first step in a new process, with an empty compile cache and then with it warm."""
    seconds = []
    with tempfile.TemporaryDirectory() as cache:
        for _ in range(4):
            started = time.perf_counter()
            variables = os.environ | {"NUMBA_CACHE_DIR": cache}
            subprocess.run([sys.executable, "-c", _FIRST_STEP], env=variables, check=True)
            seconds.append(time.perf_counter() - started)
    return seconds[0], min(seconds[1:])


def stacking_speedup(rounds: int) -> float:
    """Ten separate torch learners' time over the stacked ones', for two actions and an update."""
    dqn, rng = DQN(Scenario(world="persistent")), np.random.default_rng(0)
    dqn.learn(30)
    stacked, settings, everyone = dqn.networks, dqn.settings, np.ones(10, bool)
    separate = [
        SeparateLearner(stacked.layers, i, settings.learning_rate, settings.discount)
        for i in range(10)
    ]
    seen = dqn.memory.sample(1, rng).observation
    batches = [dqn.memory.sample(settings.batch_size, rng) for _ in range(20)]

    def together() -> int:
        for batch in batches:
            for _ in range(settings.update_period):
                q_values(stacked.layers, seen)
            stacked.update(batch, everyone)
        return len(batches)

    def apart() -> int:
        for batch in batches:
            for index, learner in enumerate(separate):
                for _ in range(settings.update_period):
                    learner.values(seen[index])
                learner.update(Transitions(*(part[index] for part in batch)))
        return len(batches)

    with one_thread():
        seconds = seconds_each({"together": together, "apart": apart}, rounds)
    return seconds["apart"] / seconds["together"]


def time_mobile_env(rounds: int) -> dict[str, float] | None:
    """Seconds for a world-step with 15 agents, of mobile-env and of ours; None without it."""
    if not importlib.util.find_spec("mobile_env"):
        return None
    peer: Any = gymnasium.make("mobile_env:mobile-medium-ma-v0", disable_env_checker=True)
    agents = peer.unwrapped.NUM_USERS
    peer.reset(seed=0)
    actions = [peer.action_space.sample() for _ in range(EPISODE)]
    works = {
        f"mobile-env, {agents} agents": _episode(peer.step, actions, 1, peer.reset),
        "parallel_env": _pettingzoo(agents),
        "BatchEnv, 1 thread": _batch(pairs=agents),
    }
    return seconds_each(works, rounds)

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

from cv2x_env import ENV_ID, BatchEnv, parallel_env

from ..baselines.arrays import Array, random_legal_actions

PAIRS, WORLDS, EPISODE = 20, 1024, 10
_FLOOR_DRAWS, _DENSE_WORLDS = 4096 * 525, 256
RAW_DENSE = "BatchEnv on dense, 1 thread"
SHORTLIST_DENSE = "the same with the shortlist and the difference reward"
Work = Callable[[], int]  # does some steps, and says how many
_FIRST_STEP = "import cv2x_env; e = cv2x_env.BatchEnv(1); e.reset(0); e.step([[0] * 10])"
_ENTRY = """
import torch
def make():
    return lambda _, masks: (torch.rand(masks.shape) * torch.tensor(masks)).argmax(-1).numpy()
"""
_RECORDS = """
import re, time, cv2x_env
cv2x_env.evaluate(lambda _, masks: 43 * masks[..., 43], "k20", 1)
started = time.perf_counter()
rows = cv2x_env.evaluate(lambda _, masks: 43 * masks[..., 43], "k20", 50_000, records=True).records
assert len(rows["episode"]) == 1_000_000
seconds = time.perf_counter() - started
# getrusage would give the parent's peak, if that is higher.
print(seconds, re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
"""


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


def floor(draws: int) -> Work:
    """NumPy's drawing of this many float32 exponentials, many times over into a large buffer."""
    times = max(_FLOOR_DRAWS // draws, 1)
    rng, buffer = np.random.default_rng(0), np.empty(times * draws, np.float32)
    return lambda: len(rng.standard_exponential(dtype=np.float32, out=buffer)) and times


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


def _dense(**options: Any) -> Work:
    """A whole episode, with the reset that settles each new world."""
    env = BatchEnv(_DENSE_WORLDS, "dense", num_threads=1, **options)
    _, info = env.reset(0)
    with_load = np.broadcast_to(info["action_mask"].max(axis=(0, 1)), info["action_mask"].shape)
    rng, times = np.random.default_rng(0), env.scenario.max_cycles // EPISODE
    actions = [random_legal_actions(with_load, rng) for _ in range(EPISODE)]
    period = _episode(env.step, actions, _DENSE_WORLDS)
    return lambda: sum(period() for _ in range(times))


def _pettingzoo(pairs: int = PAIRS, info_keys: tuple[str, ...] | None = None) -> Work:
    env = parallel_env(num_pairs=pairs, info_keys=info_keys)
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

    env = PairVecEnv(WORLDS, num_pairs=PAIRS, num_threads=1, info_keys=())
    env.reset()
    return _episode(env.step, _legal_actions(WORLDS, PAIRS).reshape(EPISODE, -1), WORLDS)


def time_fronts(rounds: int) -> dict[str, float]:
    """Seconds for a floor, and for a world-step of each front."""
    works = {
        "floor": floor((PAIRS + 5) * (PAIRS + 1)),
        "BatchEnv, 1 thread": _batch(),
        "BatchEnv, 2 threads": _batch(threads=2),
        RAW_DENSE: _dense(),
        SHORTLIST_DENSE: _dense(interface="shortlist", reward="difference"),
        "make_vec": _vector(),
        "parallel_env": _pettingzoo(),
        "parallel_env, info_keys=()": _pettingzoo(info_keys=()),
    }
    if importlib.util.find_spec("stable_baselines3"):
        works["SB3 VecEnv, info_keys=()"] = _sb3()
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


def million_records() -> tuple[float, float]:
    """Seconds and peak bytes of a new process that evaluates into a million rows."""
    printed = subprocess.run(
        [sys.executable, "-c", _RECORDS], check=True, capture_output=True, text=True
    )
    seconds, peak_kb = map(float, printed.stdout.split())
    return seconds, peak_kb * 1024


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


def short_runs_seconds() -> tuple[float, float]:
    """Whole commands of 20 tiny runs: of `uniform`, and of a factory that imports torch."""
    sweep = "--task k5 --over message_bytes=200,400,600,800 --seeds 5 --episodes 10 --jobs 1"
    seconds = []
    for policy in ("uniform", "uniform", "entry.py:make"):  # the first may compile
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "entry.py").write_text(_ENTRY)
            command = [sys.executable, "-m", "cv2x_agents.cli", "sweep", policy, *sweep.split()]
            started = time.perf_counter()
            subprocess.run(command, cwd=folder, check=True, capture_output=True)
            seconds.append(time.perf_counter() - started)
    return seconds[1], seconds[2]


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

"""Speed and memory: each environment through each API, and some whole programs.

Times that are compared are taken in turn, round after round, and the best round of each counts.
The column "ratio to drawing" divides the time of `BatchEnv` by the time that NumPy takes just to
draw the fading values of one step.
"""

import importlib.util
import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium
import numpy as np

import cv2x_env
from cv2x_env import TASKS, BatchEnv, Manhattan, NRSidelink, Platoons, Scenario, Sidelink
from cv2x_env.benchmark.tables import MISSING, Table

from ..loading import load_policy

Work = Callable[[], int]  # It does some steps, and returns how many.
_BATCH = "BatchEnv"
_BUFFER_DRAWS = 2_000_000
_LEAST_ROUND_S = 0.02


class Case(NamedTuple):
    """One row of the table. `variations` change its scenario, and are timed only in a batch."""

    scenario: cv2x_env.WorldSettings
    copies: int  # This is the size of a batch.
    policy: str = "uniform"  # This policy chooses the actions before the timing starts.
    fading_draws: int = 0
    interface: str = "raw"
    aided_interface: str = "shortlist"
    variations: Mapping[str, Mapping[str, object]] = {}


_FADING: dict[str, dict[str, object]] = {
    "Doppler fading": {"fading_correlation": "doppler"},
    "Rician fading": {"rician_k_db": 6},
    "another rate law": {"rate_law": "finite-blocklength"},
}
_MODELLED: dict[str, dict[str, object]] = {
    "a link model that changes nothing": {"link_model": cv2x_env.LinkModel()}
}
_ROAD: dict[str, Any] = {"street_length_m": 2500, "warmup_s": 0, "max_cycles": 20}
_LONGER = {"ten times the road": {"street_length_m": 25_000}}
_EVERYTHING = {"transmissions": 3, "in_band_emission": True, "decoding": "bler"}
CASES = {
    "crossroad, 20 pairs": Case(
        Scenario(num_pairs=20),
        1024,
        fading_draws=25 * 21,
        variations=_FADING | {"100 pairs": {"num_pairs": 100}},
    ),
    "dense": Case(
        TASKS["dense"].scenario,
        64,
        fading_draws=25 * 21,
        variations={"half of the pairs run listen": {"others": "listen", "share": 0.5}},
    ),
    "grid": Case(Manhattan(), 256, variations=_FADING | _MODELLED),
    "grid, 20 vehicles": Case(Manhattan(num_vehicles=20), 64, fading_draws=20 * 20 * 21),
    "platoons": Case(
        Platoons(),
        256,
        variations={"ten times the platoons and RBs": {"num_platoons": 50, "num_rbs": 30}},
    ),
    "LTE sidelink, 750 vehicles": Case(
        Sidelink(vehicles_per_km=300, **_ROAD), 1, "sps", 750 * 600, variations=_LONGER
    ),
    "NR sidelink, 200 vehicles": Case(
        NRSidelink(vehicles_per_km=80, **_ROAD),
        1,
        "standard",
        aided_interface="raw",  # It has no shortlist.
        variations=_LONGER | {"three transmissions, emission and block errors": _EVERYTHING},
    ),
}


def seconds_each(works: Mapping[str, Work], rounds: int) -> dict[str, float]:
    """Time one step of each work. The best round counts, since other load can only add time."""
    best = dict.fromkeys(works, np.inf)
    for _ in range(rounds + 1):  # The first round may compile.
        for name, work in works.items():
            started = time.perf_counter()
            steps = 0
            while (taken_s := time.perf_counter() - started) < _LEAST_ROUND_S or not steps:
                steps += work()
            best[name] = min(best[name], taken_s / steps)
    return best


def _drawing(draws: int) -> Work:
    """Return work that draws this many float32 exponentials, many times over in one buffer."""
    times = max(_BUFFER_DRAWS // draws, 1)
    rng = np.random.default_rng(0)
    buffer = np.empty(times * draws, np.float32)

    def work() -> int:
        rng.standard_exponential(dtype=np.float32, out=buffer)
        return times

    return work


def _episode(
    reset: Callable[..., object],
    step: Callable[..., object],
    actions: Sequence[Any],
    copies: int = 1,
) -> Work:
    def work() -> int:
        reset()
        for one in actions:
            _held = step(one)  # A training loop also holds it until the next step returns.
        return len(actions) * copies

    return work


def _batch(case: Case, threads: int = 1) -> BatchEnv:
    options: dict[str, Any] = {"interface": case.interface, "num_threads": threads}
    return BatchEnv(case.copies, case.scenario, autoreset=False, **options)


def _actions(case: Case) -> list[Any]:
    """Return the actions of the case's policy in one episode, each as (copies, agents, ...)."""
    batch = _batch(case)
    policy = load_policy(case.policy, batch)
    observations, info = batch.reset(0)
    actions = []
    for _ in range(case.scenario.max_cycles):
        actions.append(np.array(policy(observations, info["action_mask"])))
        observations, *_, info = batch.step(actions[-1])
    return actions


def _through_batch(case: Case, actions: list[Any], threads: int = 1) -> Work:
    env = _batch(case, threads)
    return _episode(partial(env.reset, 0), env.step, actions, case.copies)


def _through_make_vec(case: Case, actions: list[Any]) -> Work | None:
    # One controller cannot learn from the difference reward.
    if vars(case.scenario)["reward"] == "difference":
        return None
    env = gymnasium.make_vec(
        case.scenario.definition.id, case.copies, scenario=case.scenario, num_threads=1
    )
    return _episode(partial(env.reset, seed=0), env.step, actions, case.copies)


def _through_sb3(case: Case, actions: list[Any]) -> Work | None:
    if not importlib.util.find_spec("stable_baselines3"):
        return None
    from cv2x_env.adapters.sb3 import PairVecEnv

    env = PairVecEnv(
        case.copies, case.scenario, interface=case.interface, num_threads=1, info_keys=()
    )
    env.reset()  # After this it resets by itself.
    return _episode(lambda: None, env.step, list(map(np.concatenate, actions)), case.copies)


def _through_parallel_vec(case: Case, actions: list[Any]) -> Work:
    env = cv2x_env.parallel_vec_env(
        case.copies, case.scenario, interface=case.interface, num_threads=1
    )
    env.reset(0)  # After this it resets by itself.
    by_agent = [dict(zip(env.agents, one.swapaxes(0, 1), strict=True)) for one in actions]
    return _episode(lambda: None, env.step, by_agent, case.copies)


def _through_pettingzoo(case: Case, actions: list[Any], **options: Any) -> Work:
    env = cv2x_env.parallel_env(case.scenario, interface=case.interface, **options)
    by_agent = [dict(zip(env.possible_agents, one[0], strict=True)) for one in actions]
    return _episode(partial(env.reset, 0), env.step, by_agent)


def _through_aec(case: Case, actions: list[Any]) -> Work:
    env = cv2x_env.env(case.scenario, interface=case.interface)
    places = {agent: place for place, agent in enumerate(env.possible_agents)}

    def turns(one: Any) -> None:
        for agent in env.agent_iter(env.num_agents):
            _, _, terminated, truncated, _ = env.last()
            env.step(None if terminated or truncated else one[0, places[agent]])

    return _episode(partial(env.reset, 0), turns, actions)


APIS: dict[str, Callable[[Case, list[Any]], Work | None]] = {
    _BATCH: _through_batch,
    "two threads": partial(_through_batch, threads=2),
    "make_vec": _through_make_vec,
    "parallel_vec_env": _through_parallel_vec,
    "SB3": _through_sb3,
    "parallel_env": _through_pettingzoo,
    "no infos": partial(_through_pettingzoo, info_keys=()),
    "AEC": _through_aec,
}


def _kb_per_copy(case: Case, actions: list[Any]) -> float:
    """Measure the peak memory of building and stepping a batch, with its outputs."""
    tracemalloc.start()
    try:
        _through_batch(case, actions[:3])()
        return tracemalloc.get_traced_memory()[1] / case.copies / 1000
    finally:
        tracemalloc.stop()


def environment_tables(rounds: int, cases: Mapping[str, Case] = CASES) -> list[Table]:
    """Time each environment through each API, and then its variations.

    Each is timed as it is, and "with the aids", which are the difference reward and, where there is
    one, the shortlist.
    """
    rows = []
    varied_rows = []
    for name, plain in cases.items():
        aided = plain._replace(
            scenario=plain.scenario.replace(reward="difference"),
            policy="uniform",
            interface=plain.aided_interface,
        )
        for label, case in ((name, plain), (f"{name}, with the aids", aided)):
            actions = _actions(case)
            works = {api: work for api, make in APIS.items() if (work := make(case, actions))}
            if case.fading_draws:
                works["drawing"] = _drawing(case.fading_draws)
            seconds = seconds_each(works, rounds)
            cells = [f"{seconds[api] * 1e6:,.1f}" if api in works else MISSING for api in APIS]
            ratio = f"{seconds[_BATCH] / seconds['drawing']:.2f}" if case.fading_draws else MISSING
            memory = f"{_kb_per_copy(case, actions):,.0f}"
            rows.append([label, f"{case.copies:,}", *cells, ratio, memory])
        for label, changes in plain.variations.items():
            pair = {name: plain, label: plain._replace(scenario=plain.scenario.replace(**changes))}
            played = {key: (case, _actions(case)) for key, case in pair.items()}
            seconds = seconds_each({key: _through_batch(*x) for key, x in played.items()}, rounds)
            memory_ratio = _kb_per_copy(*played[label]) / _kb_per_copy(*played[name])
            varied_rows.append(
                [name, label, f"{seconds[label] / seconds[name]:.2f}", f"{memory_ratio:.2f}"]
            )
    header = ["environment", "copies", *APIS, "ratio to drawing", "kB a copy"]
    varied_header = ["environment", "variation", "time", "memory"]
    return [
        Table("Microseconds for a step of one copy", header, rows),
        Table("Variations in a batch, against the plain environment", varied_header, varied_rows),
    ]


def beside_mobile_env(rounds: int) -> Iterator[Table]:
    """Compare a step of mobile-env, if it is installed, with one of an equally large crossroad."""
    if not importlib.util.find_spec("mobile_env"):
        return
    peer: Any = gymnasium.make("mobile_env:mobile-medium-ma-v0", disable_env_checker=True)
    case = Case(Scenario(num_pairs=peer.unwrapped.NUM_USERS), 1024)
    actions = _actions(case)
    works = {
        "mobile-env": _episode(
            peer.reset, peer.step, [peer.action_space.sample() for _ in actions]
        ),
        "parallel_env": _through_pettingzoo(case, actions),
        _BATCH: _through_batch(case, actions),
    }
    rows = [[name, f"{s * 1e6:,.1f}"] for name, s in seconds_each(works, rounds).items()]
    yield Table("Beside mobile-env, which simulates another model", ["", "microseconds"], rows)


_FACTORY = """
import torch
def make():
    return lambda _, masks: (torch.rand(masks.shape) * torch.tensor(masks)).argmax(-1).numpy()
"""
_FIRST_STEP = ["-c", "import cv2x_env; e = cv2x_env.BatchEnv(1); e.reset(0); e.step([[0] * 10])"]
_SHORT_RUNS = "--task k5 --over message_bytes=200,400,600,800 --seeds 5 --episodes 10 --jobs 1"
_COMMANDS = {
    "A million records": "evaluate uniform --task k20 --episodes 50000 --records r.csv",
    "Twenty short runs of uniform": f"sweep uniform {_SHORT_RUNS}",
}
_COMMANDS_WITH_TORCH = {
    "Twenty short runs of a factory that imports torch": f"sweep factory.py:make {_SHORT_RUNS}",
    "Training ippo on light": "train ippo --task light",
    "Training iql on light": "train iql --task light",
}


def _program_seconds(arguments: Iterable[str], **variables: str) -> list[float]:
    """Time two runs of Python, each in an empty folder. The first may have to compile."""
    seconds = []
    for _ in range(2):
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "factory.py").write_text(_FACTORY)
            started = time.perf_counter()
            subprocess.run(
                [sys.executable, *arguments],
                cwd=folder,
                env=os.environ | variables,
                check=True,
                capture_output=True,
            )
            seconds.append(time.perf_counter() - started)
    return seconds


def program_table() -> Table:
    """Time whole programs, from the start of their process to its end."""
    with tempfile.TemporaryDirectory() as cache:
        cold_s, warm_s = _program_seconds(_FIRST_STEP, NUMBA_CACHE_DIR=cache)
    seconds = {"Import and first step": warm_s, "The same while it compiles": cold_s}
    commands = _COMMANDS | (_COMMANDS_WITH_TORCH if importlib.util.find_spec("torch") else {})
    for name, line in commands.items():
        seconds[name] = min(_program_seconds(["-m", "cv2x_agents.cli", *line.split()]))
    rows = [[name, f"{taken_s:.1f}"] for name, taken_s in seconds.items()]
    return Table("Whole programs", ["program", "seconds"], rows)

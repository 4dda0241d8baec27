"""The speed of the Manhattan grid and the sidelinks, each against a floor of its own."""

import tracemalloc
from typing import Any

import numpy as np

from cv2x_env import (
    BatchEnv,
    Manhattan,
    NRSidelink,
    Platoons,
    Policy,
    Scenario,
    Sidelink,
    WorldSettings,
    parallel_env,
)

from ..baselines.random_choice import Uniform
from ..baselines.sidelink.sps import SPS
from ..loading import load_policy
from .speed import Work, floor, seconds_each

_VEHICLES, _WORLDS, _SMALL_WORLDS, _EPISODES = 20, 64, 256, 10
_MIXES = (
    ("dense", "listen", 64),
    ("dense", "random-selection", 64),
    ("sidelink-200", "sps", 1),
    ("nr-aperiodic", "standard", 1),
)
_STEPS, _REACH_KM, _LONGER = 10, 1, 10


def manhattan(rounds: int) -> dict[str, str]:
    """A floor is the drawing of the N (N^2 + N) fading values that the links observe."""
    env = BatchEnv(_WORLDS, Manhattan(num_vehicles=_VEHICLES), num_threads=1)
    env.reset(0)
    shape = (env.scenario.max_cycles, _WORLDS, _VEHICLES)
    actions = np.random.default_rng(0).integers(env.scenario.num_actions, size=shape)

    def episode() -> int:
        for subframe_actions in actions:
            _held = env.step(subframe_actions)
        return len(actions) * _WORLDS

    seconds = seconds_each(
        {"floor": floor(_VEHICLES**2 * (_VEHICLES + 1)), "step": episode}, rounds
    )
    figure = (
        f"{seconds['step'] / seconds['floor']:.2f} floors, {1 / seconds['step']:,.0f} world-steps/s"
    )
    return {f"BatchEnv, {_VEHICLES} vehicles, 1 thread": figure}


def _steps_of(scenario: WorldSettings, worlds: int | None) -> Work:
    """An episode of uniform actions with its reset: in a batch, or else through PettingZoo."""
    batch = BatchEnv(worlds or 1, scenario, num_threads=1)
    observations, info = batch.reset(0)
    policy = Uniform(scenario)
    actions = [policy(observations, info["action_mask"]) for _ in range(scenario.max_cycles)]
    env = parallel_env(scenario, info_keys=())
    rows = (x[0] if scenario.action_space().shape else x[0].tolist() for x in actions)
    by_agent = [dict(zip(env.possible_agents, row, strict=True)) for row in rows]

    def in_batch() -> int:
        for one in actions:
            _held = batch.step(one)
        return len(actions) * batch.num_envs

    def through_pettingzoo() -> int:
        for _ in range(_EPISODES):
            env.reset()
            for one in by_agent:
                _held = env.step(one)
        return _EPISODES * len(actions)

    return in_batch if worlds else through_pettingzoo


def variations(rounds: int) -> dict[str, str]:
    """The default worlds' steps, and what other fading costs."""
    figures = {}
    for name, plain in (("grid", Manhattan()), ("crossroad", Scenario(max_cycles=100))):
        works = {
            "plain": _steps_of(plain, _SMALL_WORLDS),
            "pettingzoo": _steps_of(plain, None),
            "doppler": _steps_of(plain.replace(fading_correlation="doppler"), _SMALL_WORLDS),
            "rician": _steps_of(plain.replace(rician_k_db=6), _SMALL_WORLDS),
            "rate law": _steps_of(plain.replace(rate_law="finite-blocklength"), _SMALL_WORLDS),
        }
        seconds = seconds_each(works, rounds)
        plain_s, pettingzoo_s = seconds.pop("plain"), seconds.pop("pettingzoo")
        figures[f"the default {name}"] = (
            f"{plain_s * 1e6:.2f} µs in a batch, {pettingzoo_s * 1e6:.1f} µs through PettingZoo"
        )
        for kind, step_s in seconds.items():
            figures[f"the {name}, {kind}"] = f"{step_s / plain_s:.2f} times the step"
    return figures


def platoons(rounds: int) -> dict[str, str]:
    """Against the default grid, and with ten times the platoons on ten times the RBs."""
    grid, few, many = Manhattan(), Platoons(), Platoons(num_platoons=50, num_rbs=30)
    works = {
        "grid": _steps_of(grid, _SMALL_WORLDS),
        "few": _steps_of(few, _SMALL_WORLDS),
        "many": _steps_of(many, _SMALL_WORLDS // 10),
        "one grid": _steps_of(grid, None),
        "one": _steps_of(few, None),
    }
    seconds = seconds_each(works, rounds)
    return {
        "a step in a batch": f"{seconds['few'] / seconds['grid']:.2f} times the grid's",
        "through PettingZoo": f"{seconds['one'] / seconds['one grid']:.2f} times the grid's",
        "100 times the links": f"{seconds['many'] / seconds['few']:.0f} times the time",
    }


def mixed_fleets(rounds: int) -> dict[str, str]:
    """Half the road is the user's, and idles; against the plain step and the others' policy."""
    figures = {}
    for task, others, worlds in _MIXES:
        mixed = BatchEnv(worlds, task, num_threads=1, others=others, share=0.5)
        plain, policy = BatchEnv(worlds, task, num_threads=1), load_policy(others, task)
        works = {"mixed": _mixed_steps(mixed), "plain": _plain_steps(plain, policy, mixed)}
        seconds = seconds_each(works, rounds)
        figures[f"{task} among {others}"] = (
            f"{seconds['mixed'] / seconds['plain']:.2f} times the plain step and their policy"
        )
    return figures


def _mixed_steps(env: BatchEnv) -> Work:
    idle = np.zeros((env.num_envs, env.num_agents), int)
    env.reset(0)

    def work() -> int:
        for _ in range(_STEPS):
            _held = env.step(idle)
        return _STEPS

    return work


def _plain_steps(env: BatchEnv, policy: Policy, like: BatchEnv) -> Work:
    """As many agents idle as in that mixed fleet, so that the air is as full."""
    observations, info = env.reset(0)

    def work() -> int:
        nonlocal observations, info
        for _ in range(_STEPS):
            actions = np.array(policy(observations, info["action_mask"]))
            actions[:, : like.num_agents] = 0
            observations, _, _, _, info = env.step(actions)
        return _STEPS

    return work


def _under_sps(scenario: Sidelink) -> tuple[Work, Work]:
    """Steps with the actions that `sps` took, and `sps` on what it saw."""
    env, policy = BatchEnv(1, scenario, num_threads=1), SPS(scenario)
    observations, info = env.reset(0)
    played: list[Any] = []
    for _ in range(3 * _STEPS):
        actions = policy(observations, info["action_mask"])
        played = [*played[1 - _STEPS :], actions]
        observations, _, _, _, info = env.step(actions)

    def repeat(call: Any) -> Work:
        def work() -> int:
            for actions in played:
                _held = call(actions)
            return len(played)

        return work

    return repeat(env.step), repeat(lambda _: policy(observations, info["action_mask"]))


def _peak_bytes(scenario: Sidelink | NRSidelink) -> int:
    tracemalloc.start()
    try:
        env = BatchEnv(1, scenario, num_threads=1)
        _held: Any = env.reset(0)
        for _ in range(3):
            _held = env.step(np.zeros((1, env.num_agents), int))
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def sidelink(rounds: int) -> dict[str, str]:
    """A floor is one draw for each packet and each receiver within 1 km of its sender."""
    short = Sidelink(vehicles_per_km=300, warmup_s=0, max_cycles=10**6)
    long = short.replace(street_length_m=_LONGER * short.street_length_m)
    step, sps = _under_sps(short)
    draws = round(short.num_agents * 2 * _REACH_KM * short.vehicles_per_km)
    works = {"floor": floor(draws), "step": step, "sps": sps, "long": _under_sps(long)[0]}
    seconds = seconds_each(works, rounds)
    real_time = short.period_ms / 1000 / seconds["step"]
    return {
        f"a step, {short.num_agents} vehicles, 1 thread": (
            f"{seconds['step'] / seconds['floor']:.2f} floors, {real_time:.0f} times real time"
        ),
        "sps adds": f"{seconds['sps'] / seconds['step']:.2f} of that",
        f"{_LONGER} times the road": (
            f"{seconds['long'] / seconds['step']:.1f} times the time, "
            f"{_peak_bytes(long) / _peak_bytes(short):.1f} times the memory"
        ),
    }


def _under_standard(scenario: NRSidelink) -> Work:
    env = BatchEnv(1, scenario, num_threads=1)
    env.reset(0)
    actions = np.zeros((1, env.num_agents), int)

    def work() -> int:
        for _ in range(_STEPS):
            _held = env.step(actions)
        return _STEPS

    work()  # every vehicle selects at first
    return work


def nr_sidelink(rounds: int) -> dict[str, str]:
    """The floor is a step of the LTE sidelink under `sps`, on the same road, less the policy."""
    road: dict[str, Any] = {"street_length_m": 2500, "warmup_s": 0, "max_cycles": 10**6}
    everything: dict[str, Any] = {"transmissions": 3, "in_band_emission": True, "decoding": "bler"}
    everything |= {"reward": "difference"}
    figures = {}
    for density in (80, 300):
        plain = NRSidelink(vehicles_per_km=density, **road)
        works = {
            "lte": _under_sps(Sidelink(vehicles_per_km=density, **road))[0],
            "one transmission": _under_standard(plain),
            "three, emission, BLER and the difference reward": _under_standard(
                plain.replace(**everything)
            ),
        }
        seconds = seconds_each(works, rounds)
        lte_s = seconds.pop("lte")
        for name, step_s in seconds.items():
            figures[f"{plain.num_agents} vehicles, {name}"] = (
                f"{step_s / lte_s:.2f} times the LTE step, {0.1 / step_s:.0f} times real time"
            )
    short = NRSidelink(vehicles_per_km=80, **road)
    long = short.replace(street_length_m=_LONGER * short.street_length_m)
    seconds = seconds_each({"short": _under_standard(short), "long": _under_standard(long)}, rounds)
    figures[f"{_LONGER} times the road of {short.num_agents} vehicles"] = (
        f"{seconds['long'] / seconds['short']:.1f} times the time, "
        f"{_peak_bytes(long) / _peak_bytes(short):.1f} times the memory"
    )
    return figures

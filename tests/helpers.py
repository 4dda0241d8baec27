"""What several test files need."""

import importlib.util
import sys
from pathlib import Path

import numpy as np

from cv2x_env import TASKS, Manhattan, NRSidelink, Platoons, Scenario, Sidelink

EXAMPLES = Path(__file__).parents[1] / "examples"

NO_SHADOWING = {
    f"{link}_{state}_shadowing_db": 0 for link in ("v2v", "v2i") for state in ("los", "nlos")
}


def random_actions(env, rng):
    """Draw a discrete action for each agent of a batch, whether or not its mask allows it."""
    return rng.integers(env.scenario.num_actions, size=(env.num_envs, env.num_agents))


def wait(env, subframes):
    """Keep a batch silent."""
    for _ in range(subframes):
        env.step(np.zeros((env.num_envs, env.num_agents), int))


def any_actions(env, rng):
    """Draw a discrete or continuous action for each agent of a batch."""
    shape = (env.num_envs, env.num_agents, *env.action_space.shape)
    if env.action_space.shape:
        return rng.uniform(-1, 1, shape).astype(np.float32)
    return rng.integers(env.action_space.n, size=shape)


def example(name):
    """Import one of the examples, once."""
    if name not in sys.modules:
        spec = importlib.util.spec_from_file_location(name, EXAMPLES / f"{name}.py")
        sys.modules[name] = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(sys.modules[name])
    return sys.modules[name]


_SIDELINK = Sidelink(vehicles_per_km=6, rate_hz=50, num_subchannels=2, max_cycles=8, warmup_s=0)
_NR = NRSidelink(vehicles_per_km=6, subcarrier_khz=15, bandwidth_mhz=10, max_cycles=8, warmup_s=0)
SMALL_WORLDS = {
    "CV2X-Crossroad-v0": Scenario(num_pairs=3),
    "anonymous": TASKS["sporadic"].scenario.replace(
        num_pairs=4,
        max_cycles=25,
        update_period_ms=7,
        receiver="random",
        channel="3gpp-urban",
        traffic="grid",
        reward="fair-local",
    ),
    "continuous": Scenario(num_pairs=3, continuous_power=True),
    "CV2X-Manhattan-v1": Manhattan(num_neighbours=2, deadline_ms=6, max_cycles=12),
    "varied grid": TASKS["manhattan-ye"].scenario.replace(
        **{"num_vehicles": 8, "num_neighbours": 2, "num_rbs": 3, "receiver_share": 0.5},
        **{"deadline_ms": 4, "mean_wait_ms": 2, "payloads_per_move": 1, "max_cycles": 12},
        **{"fading_correlation": "doppler", "rician_k_db": 3, "csi_delay_ms": 2, "csi_error": 0.1},
        **{"rate_law": "finite-blocklength", "payload_bytes": 500, "continuous_power": True},
    ),
    "CV2X-Sidelink-v0": _SIDELINK,
    "sidelink grid": _SIDELINK.replace(
        traffic="grid", street_length_m=300, speed_kmh=500, reward="team"
    ),
    "CV2X-NRSidelink-v0": _NR,
    "nr grid": _NR.replace(
        traffic="grid",
        street_length_m=300,
        speed_kmh=500,
        messages="cam",
        decoding="bler",
        urgent_share=0.3,
        reward="difference",
    ),
    "CV2X-Platoon-v1": Platoons(num_platoons=3, payload_bytes=300, deadline_ms=6, max_cycles=12),
    "discrete platoons": Platoons(
        **{"platoon_size": 2, "deadline_ms": 4, "max_cycles": 12, "payload_bytes": 200},
        **{"continuous_power": False, "allow_silence": True, "reward": "difference"},
        **{"fading_correlation": "doppler", "csi_delay_ms": 2, "csi_error": 0.1},
    ),
    "own": example("own_world").Aloha(num_vehicles=3, max_cycles=10),
}

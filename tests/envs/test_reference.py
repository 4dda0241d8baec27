"""What an environment id and a task version simulate must never change.

A failure here means that the dynamics changed, and they then need a new id or task version. To
add the cases of a new one, run this file as a script. It never rewrites a stored case.
"""

import json
import sys
from pathlib import Path

import numpy as np
import pytest

from cv2x_env import ENV_ID, TASKS, WORLDS, BatchEnv, Scenario
from cv2x_env.core.seeds import consecutive

DATA = Path(__file__).parents[1] / "data"
INTERFACES = ("raw", "per-resource", "shortlist")
OURS = [world for world in WORLDS.values() if world.settings.__module__.startswith("cv2x_env.")]
SCENARIOS = {world.id: world.settings() for world in OURS} | {
    f"{task.name} v{task.version}": task.scenario for world in OURS for task in world.tasks
}
CASES = [
    (name, interface)
    for name, scenario in SCENARIOS.items()
    for interface in (INTERFACES if scenario.space_layout() else INTERFACES[:1])
]


def legal_actions(env, masks, rng):
    space = env.action_space
    if space.shape:
        return rng.uniform(space.low, space.high, (*masks.shape[:2], *space.shape))
    return (masks * (1 + rng.random(masks.shape))).argmax(-1)


def digest(values):
    """The length of all the values as one vector, and its projection on a fixed direction.

    Unlike a hash, this survives another platform's rounding. One changed value still moves it.
    """
    flat = np.concatenate([np.ravel(one) for one in values]).astype(float)
    direction = np.random.RandomState(0).uniform(1, 2, flat.size)
    direction *= np.random.RandomState(1).choice([-1, 1], flat.size)
    return [float(np.sqrt(np.sum(flat**2))), float(np.sum(flat * direction))]


def trajectory(scenario, interface):
    """Digests of one episode, which is long enough for the vehicles to move, and its metrics."""
    steps = 6 if scenario.num_agents > 60 else min(scenario.max_cycles, 200)
    # The shortlist is pinned with the reward that the manual advises for it.
    reward = {"reward": "difference"} if interface == "shortlist" else {}
    env = BatchEnv(2, scenario, interface=interface, max_cycles=steps, **reward)
    rng = np.random.RandomState(2024)  # NumPy never changes this generator's stream.
    observations, info = env.reset(2024, consecutive(split="evaluation"))
    seen = {"observations": [observations.copy()], "masks": [], "rewards": []}
    for _ in range(steps):
        seen["masks"].append(info["action_mask"].copy())
        observations, rewards, *_, info = env.step(legal_actions(env, info["action_mask"], rng))
        seen["observations"].append(observations.copy())
        seen["rewards"].append(rewards.copy())
    metrics = {name: np.mean(values) for name, values in info["final_metrics"].items()}
    metrics = {name: float(mean) for name, mean in metrics.items() if np.isfinite(mean)}
    return {name: digest(values) for name, values in seen.items()} | {"metrics": metrics}


def reference_file(scenario):
    return DATA / "trajectories" / f"{scenario.definition.id.split('-')[1].lower()}.json"


@pytest.mark.parametrize(("name", "interface"), CASES)
def test_every_step_of_an_episode_is_as_pinned(name, interface):
    expected = json.loads(reference_file(SCENARIOS[name]).read_text())[f"{name}, {interface}"]
    found = trajectory(SCENARIOS[name], interface)
    for part in ("observations", "masks", "rewards"):
        length = expected[part][0]
        assert found[part] == pytest.approx(expected[part], abs=2e-6 * length), part
    metrics = {name: found["metrics"].get(name) for name in expected["metrics"]}
    assert metrics == pytest.approx(expected["metrics"], rel=1e-5, abs=1e-9)


FIRST_RELEASE = {
    f"{name} v{task.version}": task.scenario
    for name, task in TASKS.items()
    if task.suite == "indexed"
}
FIRST_RELEASE["moving"] = Scenario(
    world="persistent", steady=False, update_period_ms=2, speed_kmh=500, street_length_m=200
)


@pytest.mark.parametrize("split", ["training", "evaluation"])
@pytest.mark.parametrize("case", FIRST_RELEASE)
def test_the_crossroad_steps_as_in_the_first_release(case, split):
    scenario = FIRST_RELEASE[case]
    env = BatchEnv(4, scenario)
    env.reset(2024, consecutive(split=split))
    rows = []
    for step in range(24):
        actions = np.arange(4 * env.num_agents).reshape(4, -1) * 37 + step * 11
        observations, rewards, _, _, info = env.step(actions % scenario.num_actions)
        weights = np.cos(np.arange(observations.size))
        rows.append([observations.ravel() @ weights, rewards.mean(), info["rate"].sum()])
    expected = json.loads((DATA / f"{ENV_ID}.json").read_text())[f"{case}, {split}"]
    np.testing.assert_allclose(np.array(rows, float), expected, rtol=1e-5, atol=2e-4)


if __name__ == "__main__":
    for name, interface in CASES:
        path = reference_file(SCENARIOS[name])
        stored = json.loads(path.read_text()) if path.exists() else {}
        if f"{name}, {interface}" not in stored:
            stored[f"{name}, {interface}"] = trajectory(SCENARIOS[name], interface)
            lines = (f" {json.dumps(case)}: {json.dumps(pin)}" for case, pin in stored.items())
            path.write_text("{\n" + ",\n".join(lines) + "\n}\n")
            print("added", name, interface, file=sys.stderr)

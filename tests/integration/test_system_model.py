"""Learning with a link model's controls, and the reflecting surface against its closed form."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from gymnasium.spaces import Box, Discrete

import cv2x_env
from cv2x_env import BatchEnv, WithControls

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.mark.parametrize("elements", [1, 8, 32])
@pytest.mark.parametrize("miss", [0, 0.1, 2 * np.pi / 8, 1.9])
def test_the_surface_has_the_gain_of_a_uniform_linear_array(elements, miss):
    """N elements that miss the sender by x give sin^2(N x / 2) / sin^2(x / 2), and N^2 at 0."""
    surface = runpy.run_path(EXAMPLES / "reflecting_surface.py")["Surface"](elements)
    # From the surface at (0, 20), the uplink's vehicle is 50 m away at a cosine of 0.6, and the
    # base station is 55 m away at a cosine of 0.
    drop = cv2x_env.Drop([(-90, 0), (-70, 0), (30, -20)], links=[(0, 1)], uplinks=[2])
    scenario = cv2x_env.Manhattan(
        drops=[drop],
        num_rbs=2,
        base_station_position=(0, -35),
        fast_fading=False,
        v2i_shadowing_db=0,
        path_loss=lambda links: np.full(links.distance_m.shape, 100.0),
        link_model=surface,
    )
    env = WithControls(BatchEnv(1, scenario))
    env.reset(0)
    other_rb = 1
    info = env.step([[env.action_space.encode(other_rb, miss / np.pi - 0.6)]])[-1]
    array_gain = (np.sin(elements * miss / 2) / np.sin(miss / 2)) ** 2 if miss else elements**2
    reflected = 10**-4.5 * array_gain / (50 * 55) ** 2
    # This includes the antennas, the noise figure and the blockage.
    direct = 10 ** ((-100 + 3 + 8 - 5 - 30) / 10)
    snr = 10 ** ((23 + 114) / 10) * (direct + reflected)
    assert info["uplink_sinr"][0, 0] == pytest.approx(snr, rel=1e-3)
    assert info["uplink_rate_mbps"][0, 0] == pytest.approx(np.log2(1 + snr), rel=1e-3)


class BestAtTheTop(cv2x_env.LinkModel):
    """The rate is 0 at the default, and 1 at the largest first control."""

    def __init__(self, controls):
        self.controls = controls

    def rates(self, step):
        first = step.controls.reshape(*step.rb.shape, -1)[..., 0]
        return first / 3, 0 * step.uplink_sinr


@pytest.mark.integration
@pytest.mark.parametrize(
    ("name", "controls", "continuous_power"),
    [
        ("iql", Discrete(4), False),
        ("ippo", Box(0, 3, (2,)), False),
        ("matd3", Box(0, 3, (1,)), True),
    ],
)
def test_a_learner_finds_the_best_control_and_its_run_folder_keeps_it(
    name, controls, continuous_power, tmp_path
):
    from cv2x_agents.catalogue import learner_class
    from cv2x_agents.loading import load_policy
    from cv2x_agents.runs.run import Run
    from cv2x_agents.runs.training import train

    scenario = cv2x_env.Manhattan(
        link_model=BestAtTheTop(controls),
        continuous_power=continuous_power,
        payload_bytes=20_000,
        reward="difference",
    )
    env = WithControls(BatchEnv(1, scenario, interface="shortlist"))
    settings = learner_class(name).settings_type(epochs=60 if name == "matd3" else 20)
    learner = train(Run(name, env, settings, 0), tmp_path)
    metrics = {"rate": cv2x_env.per_step(lambda info: info["rate_mbps"])}
    result = cv2x_env.evaluate(learner.policy(), env, 4, metrics=metrics)
    assert result.metrics["rate"]["mean"] > 0.7  # Random controls would give at most 0.5.
    stored = load_policy(tmp_path, scenario)
    assert cv2x_env.evaluate(stored, env, 4, metrics=metrics).metrics == result.metrics
    with pytest.raises(ValueError, match="trained in the wrapper 'WithControls'"):
        cv2x_env.evaluate(stored, scenario, 1)

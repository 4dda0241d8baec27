import numpy as np
import pytest
from helpers import SMALL_WORLDS
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import LineCollection

from cv2x_agents.loading import load_policy
from cv2x_env import BatchEnv, Platoons


def drawn_links(env):
    view = env.snapshot().world(0)
    drawn = env.simulator.viewer().figure(view).axes[0].collections
    return view, [one for one in drawn if isinstance(one, LineCollection)][-1]


def test_each_link_is_drawn_between_its_ends_in_its_rbs_colour_and_its_modes_style():
    env = BatchEnv(num_pairs=4)
    env.reset(0)
    # Two send directly on RB 5, one is relayed on RB 6, and one is silent.
    env.step([[43, 43, 55, 0]])
    view, links = drawn_links(env)
    ends = np.array([path[[0, -1]] for path in links.get_segments()])
    np.testing.assert_allclose(ends[:, 0], view.transmitter_positions_m, atol=1e-3)
    np.testing.assert_allclose(ends[:, 1], view.receiver_positions_m, atol=1e-3)
    colours = list(map(tuple, links.get_colors()))
    assert colours[0] == colours[1] and len(set(colours)) == 3
    assert [(path == 0).all(axis=1).any() for path in links.get_segments()] == [0, 0, 1, 0]
    is_dashed = [dashes is not None for _, dashes in links.get_linestyles()]
    assert is_dashed == [not view.los[0, 0], not view.los[1, 1], 1, 0]


def test_a_platoons_report_is_dashed_and_ends_at_the_base_station():
    scenario = Platoons()
    env = BatchEnv(1, scenario)
    observations, info = env.reset(0)
    env.step(load_policy("uniform", scenario)(observations, info["action_mask"]))
    view, links = drawn_links(env)
    reports = [np.allclose(path[-1], scenario.base_station_m) for path in links.get_segments()]
    assert 0 < sum(reports) < len(reports) and len(set(zip(reports, view.mode, strict=True))) == 2
    assert [dashes is not None for _, dashes in links.get_linestyles()] == reports


@pytest.mark.parametrize("world", ["Crossroad-v0", "Manhattan-v1", "Platoon-v1", "Sidelink-v0"])
def test_a_frame_shows_what_the_figure_for_print_does(world):
    scenario = SMALL_WORLDS[f"CV2X-{world}"]
    env, policy = BatchEnv(1, scenario), load_policy("uniform", scenario)
    viewer = env.simulator.viewer()
    for seed in (0, 1):  # The first drop must leave no trace in the second's frame.
        observations, info = env.reset(seed)
        env.step(policy(observations, info["action_mask"]))
        frame = viewer.image(view := env.snapshot().world(0))
    canvas = FigureCanvasAgg(env.simulator.viewer().figure(view))
    canvas.draw()
    np.testing.assert_array_equal(frame, np.asarray(canvas.buffer_rgba())[..., :3])


@pytest.mark.parametrize(
    "settings", [{"num_pairs": 1, "num_rbs": 1, "num_ivues": 1}, {"num_pairs": 50, "num_rbs": 30}]
)
def test_the_image_follows_the_simulation(settings):
    env = BatchEnv(render_mode="rgb_array", **settings)
    env.reset(0)
    before = env.render()
    env.step(np.full((1, env.num_agents), 3))
    assert before.shape == (640, 1100, 3) and (before != env.render()).any()

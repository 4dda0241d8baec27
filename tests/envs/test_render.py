import numpy as np
import pytest
from matplotlib.colors import to_rgba

from cv2x_env import BatchEnv
from cv2x_env.envs.screen import viewer_of


def test_each_link_is_drawn_between_its_ends_in_its_rbs_colour_and_its_modes_style():
    env = BatchEnv(num_pairs=4)
    env.reset(0)
    env.step([[43, 43, 55, 0]])  # two direct on RB 5, one relayed on RB 6, one silent
    view = env.snapshot().world(0)
    links = [
        line for line in viewer_of(env).figure(view).axes[0].lines if len(line.get_xdata()) > 1
    ]
    ends = np.array([line.get_xydata()[[0, -1]] for line in links])
    np.testing.assert_allclose(ends[:, 0], view.transmitter_positions_m, atol=1e-3)
    np.testing.assert_allclose(ends[:, 1], view.receiver_positions_m, atol=1e-3)
    colours = [to_rgba(line.get_color()) for line in links]
    assert colours[0] == colours[1] and len(set(colours)) == 3
    assert [(line.get_xydata() == 0).all(axis=1).any() for line in links] == [0, 0, 1, 0]
    assert [line.is_dashed() for line in links] == [not view.los[0, 0], not view.los[1, 1], 1, 0]


@pytest.mark.parametrize(
    "settings", [{"num_pairs": 1, "num_rbs": 1, "num_ivues": 1}, {"num_pairs": 50, "num_rbs": 30}]
)
def test_the_image_follows_the_world(settings):
    env = BatchEnv(render_mode="rgb_array", **settings)
    env.reset(0)
    before = env.render()
    env.step(np.full((1, env.num_pairs), 3))
    assert before.shape == (640, 1100, 3) and (before != env.render()).any()

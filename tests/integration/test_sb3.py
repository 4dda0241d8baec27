import numpy as np
import pytest

from cv2x_env import BatchEnv, training_seed

pytestmark = pytest.mark.integration


def test_the_vec_env_is_the_batch_with_sb3s_conventions():
    from sb3_contrib.common.maskable.utils import get_action_masks, is_masking_supported

    from cv2x_env.adapters.sb3 import PairVecEnv

    vec, batch = PairVecEnv(2, num_pairs=3, pair_index=True), BatchEnv(2, num_pairs=3)
    vec.seed(4)
    first = vec.reset()
    np.testing.assert_array_equal(first[:, :34], batch.reset(training_seed(4))[0].reshape(6, 34))
    assert first[:, 34:].argmax(axis=1).tolist() == [0, 1, 2] * 2 and is_masking_supported(vec)
    actions = np.array([43, 51, 59] * 2)
    for step in range(10):
        _, rewards, dones, infos = vec.step(actions)
        _, expected, _, _, info = batch.step(actions.reshape(2, 3))
        np.testing.assert_array_equal(rewards, expected.ravel())
        np.testing.assert_array_equal(get_action_masks(vec), info["action_mask"].reshape(6, 80))
        assert dones.all() == infos[4]["TimeLimit.truncated"] == (step == 9)
    np.testing.assert_array_equal(
        infos[4]["terminal_observation"][:34], info["final_observation"][1, 1]
    )

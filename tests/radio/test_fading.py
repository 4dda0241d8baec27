"""Fading against SciPy's distributions and Bessel function, in each environment that has it."""

import numpy as np
import pytest
from helpers import NO_SHADOWING
from scipy import special, stats

from cv2x_env import BatchEnv, Manhattan, Scenario

LAGS_MS = np.arange(1, 21)


def on_the_grid(worlds, steps, **settings):
    """Powers (steps, samples) between two vehicles, and to the base station."""
    env = BatchEnv(worlds, Manhattan(**settings))
    env.reset(0)
    seen = []
    for _ in range(steps):
        seen.append(env.snapshot().fading)
        env.step(np.zeros((worlds, 4), int))
    seen = np.array(seen)
    return seen[:, :, [1, 3], [0, 2], 1].reshape(steps, -1), seen[:, :, 4, :2, 2].reshape(steps, -1)


def at_the_crossroad(worlds, steps, **settings):
    """The same, from the SINRs of two pairs that have an RB each, in either mode."""
    quiet = {"num_pairs": 2, "num_ivues": 0, "message_bytes": 10**6, **NO_SHADOWING}
    timing = {"deadline_ms": 50, "message_period_ms": 50, "max_cycles": 50}
    found = []
    for mode in (0, 1):
        actions = np.tile([3 + 4 * mode, 11 + 4 * mode], (worlds, 1))
        sinrs = []
        for fades in (True, False):
            own = settings if fades else {"fast_fading": False}
            env = BatchEnv(worlds, Scenario(**quiet, **timing, **own))
            env.reset(0)
            sinrs.append([env.step(actions)[-1]["sinr"] for _ in range(steps)])
        found.append(np.divide(*sinrs).reshape(steps, -1))
    return found


every_world = pytest.mark.parametrize("powers", [on_the_grid, at_the_crossroad])


@every_world
@pytest.mark.parametrize("correlation", ["none", "doppler"])
@pytest.mark.parametrize(("k_db", "v2i_k_db"), [(None, None), (3, 10)])
def test_the_amplitude_is_rician_at_unit_power(powers, correlation, k_db, v2i_k_db):
    settings = {"rician_k_db": k_db, "v2i_rician_k_db": v2i_k_db}
    found = powers(4000, 1, fading_correlation=correlation, **settings)
    for power, its_db in zip(found, settings.values(), strict=True):
        k = 0 if its_db is None else 10 ** (its_db / 10)
        law = stats.rice(np.sqrt(2 * k), scale=np.sqrt(0.5 / (k + 1)))
        assert stats.kstest(np.sqrt(power[0]), law.cdf).statistic < 0.02
        assert power.mean() == pytest.approx(1, abs=0.04)


@every_world
@pytest.mark.parametrize("speed_kmh", [10, 36, 120])
@pytest.mark.parametrize("k_db", [30, None])
def test_the_correlation_follows_j0_at_each_moving_end(powers, speed_kmh, k_db):
    """Beside a strong steady part, the power follows the scattered gain's real part.

    Without one its correlation is the square of the gain's, less up to 1/32 for 32 paths.
    """
    settings = {"speed_kmh": speed_kmh, "rician_k_db": k_db, "v2i_rician_k_db": k_db}
    direct, uplink = powers(3000, 21, fading_correlation="doppler", **settings)
    doppler_hz = speed_kmh / 3.6 * 2e9 / 299_792_458
    one_end = special.j0(2 * np.pi * doppler_hz * LAGS_MS / 1000)
    for power, expected in ((direct, one_end**2), (uplink, one_end)):
        error = np.corrcoef(power)[0, 1:] - (expected if k_db else expected**2)
        assert error.max() < 0.04 and error.min() > -0.04 - (0 if k_db else 1 / 32)


def test_rbs_fade_independently_and_so_do_subframes_by_default():
    env = BatchEnv(6000, Manhattan(fading_correlation="doppler"))
    env.reset(0)
    between_rbs = np.corrcoef(env.snapshot().fading[:, 1, 0].T)
    in_time = np.corrcoef(on_the_grid(3000, 4, rician_k_db=0)[0])
    for correlation in (between_rbs, in_time):
        np.testing.assert_allclose(correlation, np.eye(4), atol=0.05)


@pytest.mark.parametrize("error", [0.2, 1])
def test_an_error_replaces_that_share_of_the_observed_fading(error):
    env = BatchEnv(6000, Manhattan(csi_error=error))
    seen = 10 ** ((10 - 35 * env.reset(0)[0][:, 0, :4].ravel()) / 10)
    true = env.snapshot().fading[:, 4, 0].ravel()
    assert np.corrcoef(seen, true)[0, 1] == pytest.approx(1 - error, abs=0.02)
    assert stats.kstest(seen, "expon").statistic < 0.01

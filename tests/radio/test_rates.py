"""Rate laws, against their formulas at the SINRs that the environments report."""

import numpy as np
import pytest
from helpers import any_actions
from scipy import stats

from cv2x_env import BatchEnv, Manhattan, Scenario
from cv2x_env.radio.rates import rate_table, rates_bps_hz


def finite_blocklength(sinr, symbols, error):
    spread = np.sqrt((1 - (1 + sinr) ** -2.0) / symbols)
    return np.maximum(np.log2(1 + sinr) - spread * stats.norm.isf(error) / np.log(2), 0)


def mcs_table(sinr):
    return np.select([sinr >= 100, sinr >= 10, sinr >= 1], [6, 3, 1])


def links_played(scenario):
    """SINRs, and rates in bit/s/Hz over one hop."""
    env, rng = BatchEnv(200, scenario), np.random.default_rng(0)
    env.reset(0)
    actions = any_actions(env, rng)
    if isinstance(scenario, Manhattan):
        info = env.step(actions)[-1]
        return info["sinr"].astype(float), info["rate_mbps"] * 1e6 / scenario.rb_bandwidth_hz
    info = env.step(actions)[-1]
    return info["sinr"].astype(float), info["rate"] * (1 + actions // 4 % 2)


@pytest.mark.parametrize("kind", [Manhattan, Scenario])
def test_the_environments_follow_the_law(kind):
    short = kind(rate_law="finite-blocklength", rb_bandwidth_hz=2e5, block_error_probability=1e-3)
    sinr, rate = links_played(short)
    np.testing.assert_allclose(rate, finite_blocklength(sinr, 200, 1e-3), atol=2e-4)
    sinr, rate = links_played(kind(rate_law=mcs_table))
    is_clear = mcs_table(sinr * 1.016) == mcs_table(sinr / 1.016)
    np.testing.assert_array_equal(rate[is_clear], mcs_table(sinr)[is_clear])
    assert set(rate[is_clear]) == {0, 1, 3, 6}


def test_a_table_is_as_close_as_the_manual_says():
    sinr = np.logspace(-6, 12, 200_001)
    shannon = rate_table(Manhattan(rate_law=lambda x: np.log2(1 + x)), 1e6)
    assert abs(rates_bps_hz(shannon, sinr) - np.log2(1 + sinr)).max() < 5e-5
    short = rate_table(Manhattan(rate_law="finite-blocklength"), 1.8e5)
    assert abs(rates_bps_hz(short, sinr) - finite_blocklength(sinr, 180, 1e-5)).max() < 1e-3


@pytest.mark.parametrize("kind", [Manhattan, Scenario])
@pytest.mark.parametrize(
    ("law", "problem"),
    [
        (lambda sinr: 1 / 0, "ZeroDivisionError"),
        (lambda sinr: sinr * np.nan, "nan"),
        (lambda sinr: np.log2(sinr), "bit/s/Hz"),
        (lambda sinr: sinr[:3], "shape"),
    ],
)
def test_a_faulty_law_is_named_at_once(kind, law, problem):
    with pytest.raises(ValueError, match=f"(?is)rate_law .*{problem}"):
        BatchEnv(1, kind(rate_law=law))

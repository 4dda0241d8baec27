"""A plain, slow transcription of the paper's equations. It shares no code with the kernels."""

import math
from types import SimpleNamespace

import numpy as np

# Table I gives each loss at 1 m, and per decade.
LOSS_DB = {
    ("v2v", True): (44.23, 16.7),
    ("v2v", False): (42.52, 30.0),
    ("v2i", True): (38.40, 21.0),
    ("v2i", False): (38.40, 31.9),
}


def path_loss_db(kind, los, distance_m):
    at_1m, per_decade = LOSS_DB[kind, bool(los)]
    return at_1m + per_decade * math.log10(max(distance_m, 3))


def link_lengths_m(view):
    """Like `view.gain` in shape; the last column is the slant range to the base station."""
    senders = np.concatenate([view.transmitter_positions_m, view.ivue_positions_m], axis=-2)
    senders = senders.astype(float)
    offsets = senders[..., :, None, :] - view.receiver_positions_m[..., None, :, :]
    to_base_station = np.hypot(np.linalg.norm(senders, axis=-1), 10 - 1.5)
    return np.concatenate([np.linalg.norm(offsets, axis=-1), to_base_station[..., None]], axis=-1)


def subframe(scenario, gain, fading, actions, load_bits, time_left_ms, active):
    """`gain[sender, receiver]`, `fading[rb, sender, receiver]`; receiver K is the base station."""
    K, M, F = scenario.num_pairs, scenario.num_ivues, scenario.num_rbs
    levels = scenario.num_power_levels
    noise = 10 ** (scenario.noise_dbm / 10)
    p_max, p_ivue = 10 ** (scenario.max_power_dbm / 10), 10 ** (scenario.ivue_power_dbm / 10)
    gain = gain.astype(float)

    a, s, p, refused = np.zeros((K, F)), np.zeros(K), np.zeros(K), np.zeros(K, bool)
    for k, action in enumerate(actions):
        rb, s[k], level = action // (2 * levels), action // levels % 2, action % levels
        refused[k] = load_bits[k] > 0 and s[k] == 1 and rb < M
        if load_bits[k] > 0 and level > 0 and not refused[k]:
            a[k, rb], p[k] = 1, p_max * level / (levels - 1)

    def from_pairs(g, f, receiver, without=None):
        return sum(a[j, f] * p[j] * g[f, j, receiver] for j in range(K) if j != without)

    def from_ivue(g, f, receiver):
        return p_ivue * g[f, K + f, receiver] if f < M else 0

    def pair_sinr(g, k):
        total = 0
        for f in np.flatnonzero(a[k]):
            if s[k] == 0:  # equation 3
                total += p[k] * g[f, k, k] / (from_ivue(g, f, k) + from_pairs(g, f, k, k) + noise)
            elif s @ a[:, f] <= 1:  # Check C6, and then use equation 5.
                total += p[k] * g[f, k, K] / (from_pairs(g, f, K, k) + noise)
        return total

    faded, mean = gain * fading, gain * np.ones((F, 1, 1))
    ivue_sinr = [from_ivue(faded, m, K) / (from_pairs(faded, m, K) + noise) for m in range(M)]
    ivue_rate = np.log2(1 + np.array(ivue_sinr))
    sinr = np.array([pair_sinr(faded, k) for k in range(K)], float)
    mean_sinr = np.array([pair_sinr(mean, k) for k in range(K)], float)
    rate = np.log2(1 + sinr) * (1 - s / 2)

    def G(x):
        return scenario.revenue if x >= 0 else x

    gamma_o = 10 ** (scenario.outage_threshold_db / 10)
    gamma_eff = gamma_o / math.log(1 / (1 - scenario.outage_probability))
    reliability, latency = np.zeros(K), np.zeros(K)
    for k in np.flatnonzero(active):
        reliability[k] = latency[k] = scenario.revenue
        if load_bits[k] > 0:
            reliability[k] = G(math.log2(1 + mean_sinr[k]) - math.log2(1 + gamma_eff))
            latency[k] = G(rate[k] - load_bits[k] / (scenario.rb_bandwidth_hz * time_left_ms / 1e3))
    terms = (
        0.1 * ivue_rate.sum(),
        0.9 * sum(G(r - 3) for r in ivue_rate),
        reliability.sum(),
        latency.sum(),
    )
    heard = [
        [noise + from_ivue(faded, f, k) + from_pairs(faded, f, k, k) for f in range(F)]
        for k in range(K + 1)
    ]
    return SimpleNamespace(
        sinr=sinr,
        rate=rate,
        ivue_rate=ivue_rate,
        undisturbed=sum(math.log2(1 + from_ivue(faded, m, K) / noise) for m in range(M)),
        terms=terms,
        reward=sum(terms),
        heard_mw=np.array(heard),
        allocation=a,
        power_mw=p,
        relayed=s,
        refused=refused,
        outage=(p > 0) & (sinr <= gamma_o),
        weak=(p > 0) & (mean_sinr < gamma_eff),
    )

"""What each resource would be worth to everyone, if one vehicle used it and the rest stayed.

It is the vehicle's own packets received, less those that it takes from the resource's other
senders, less those lost to half duplex, per receiver in range. It reads the true positions, so it
serves in training only. Every link counts as in sight, and powers are in units of the noise.
"""

import numpy as np

from cv2x_env import Sidelink
from cv2x_env.core.compiling import numeric_jit
from cv2x_env.core.vector_math import f32
from cv2x_env.worlds.sidelink.simulator import SidelinkSnapshot

from ....baselines.arrays import Array

_PROBES = 96  # This many receivers stand for all those of a copy.
_NO_RING_M = 1e9


@numeric_jit
def _received(signal: float, rest: float, threshold: float) -> float:
    """Approximate the chance that a packet is received by a smooth step in the SINR.

    The step is about as wide as the BLER table and the shadowing make it.
    """
    shortfall = threshold * (f32(1) + rest) / (signal + f32(1e-9))
    return f32(1) / (f32(1) + shortfall * np.sqrt(shortfall))


@numeric_jit
def _distance_m(positions_m: Array, one: int, other: int, ring_m: float) -> float:
    dx_m = abs(positions_m[one, 0] - positions_m[other, 0])
    dx_m, dy_m = min(dx_m, ring_m - dx_m), positions_m[one, 1] - positions_m[other, 1]
    return np.sqrt(dx_m * dx_m + dy_m * dy_m)


@numeric_jit
def _add_sender(powers: Array, wanted: Array, total: Array, best: Array) -> None:
    """Add a sender's power at each probe to its resource's `total`.

    Only a resource's strongest packet can be received, so `best` keeps only that one.
    """
    for probe in range(len(powers)):
        total[probe] += powers[probe]
        best[probe] = max(best[probe], powers[probe] * wanted[probe])


@numeric_jit
def _joining(
    powers: Array,
    wanted: Array,
    total: Array,
    best: Array,
    rules: tuple[float, float],
    gains: Array,
) -> float:
    """Return the packets that a sender who joins a resource delivers, less its charged harm."""
    threshold, harm_charge = rules
    for probe in range(len(powers)):
        rest = max(total[probe] - best[probe], f32(0))
        harm = _received(best[probe], rest, threshold)
        harm -= _received(best[probe], rest + powers[probe], threshold)
        own = wanted[probe] * _received(powers[probe], total[probe], threshold)
        gains[probe] = own - harm_charge * harm
    return gains.sum()


@numeric_jit
def _utilities(
    positions_m: Array,
    resources: Array,
    movers: Array,
    probes: Array,
    power_by_m: Array,
    grid: tuple[int, int],
    lengths_m: tuple[float, float],
    rules: tuple[float, float],  # These are the SINR at which half are lost, and the harm charge.
) -> Array:
    (count, subchannels), (ring_m, range_m) = grid, lengths_m
    powers, wanted = np.zeros((2, len(resources), len(probes)), f32)
    totals, bests = np.zeros((2, count, len(probes)), f32)
    for sender in range(len(resources)):
        for place, probe in enumerate(probes):
            distance_m = _distance_m(positions_m, sender, probe, ring_m)
            if probe != sender and distance_m < len(power_by_m):
                powers[sender, place] = power_by_m[int(distance_m)]
                wanted[sender, place] = distance_m <= range_m
        _add_sender(
            powers[sender], wanted[sender], totals[resources[sender]], bests[resources[sender]]
        )
    per_probe = len(resources) / len(probes)
    receivers = max(wanted.sum() / len(probes), 1)  # This is a packet's mean number of receivers.
    utilities, scratch = np.empty((len(movers), count), f32), np.empty((3, len(probes)), f32)
    for place, mover in enumerate(movers):
        deaf = np.zeros(count // subchannels, f32)
        scratch[:] = 0  # This will describe the mover's present resource without the mover.
        for other in range(len(resources)):
            if other != mover:
                near = _distance_m(positions_m, mover, other, ring_m) <= range_m
                deaf[resources[other] // subchannels] += 2 * near  # Neither would hear the other.
                if resources[other] == resources[mover]:
                    _add_sender(powers[other], wanted[other], scratch[0], scratch[1])
        for resource in range(count):
            is_here = resource == resources[mover]
            total = scratch[0] if is_here else totals[resource]
            best = scratch[1] if is_here else bests[resource]
            gain = _joining(powers[mover], wanted[mover], total, best, rules, scratch[2])
            utilities[place, resource] = (
                per_probe * gain - deaf[resource // subchannels]
            ) / receivers
    return utilities


class Appraiser:
    """Works out what each resource would be worth to the vehicles that move."""

    def __init__(self, scenario: Sidelink, harm_charge: float) -> None:
        self._scenario = scenario
        loss_db = scenario.loss_db(np.arange(scenario.reach_m) + 0.5, los=True)
        snr_db = scenario.powers_dbm[-1] - loss_db - scenario.packet_noise_dbm
        self._power_by_m = (10 ** (snr_db / 10)).astype(f32)
        sinr_db = np.arange(-20, 40, 0.1)
        half_lost_db = sinr_db[abs(scenario.block_error_rate(sinr_db) - 0.5).argmin()]
        self._rules = (f32(10 ** (half_lost_db / 10)), f32(harm_charge))

    def utilities(
        self, view: SidelinkSnapshot, resources: Array, movers: Array, rng: np.random.Generator
    ) -> Array:
        """Return the utilities (movers, M) in one copy, whose agents use `resources`."""
        scenario, present = self._scenario, np.flatnonzero(view.active)
        positions_m = view.vehicle_positions_m[present].astype(f32)
        # The probes are spread evenly along the road, which is less noisy than a random sample.
        places = (np.arange(_PROBES) + rng.random()) * (len(present) / _PROBES)
        probes = np.argsort(positions_m[:, 0], kind="stable")[places.astype(int)]
        return _utilities(
            positions_m,
            resources[present],
            np.searchsorted(present, movers),
            probes,
            self._power_by_m,
            (scenario.num_resources, scenario.num_subchannels),
            (f32(view.ring_m or _NO_RING_M), f32(scenario.prr_range_m)),
            self._rules,
        )

"""A decentralized rule that senses, keeps what works, and moves when it fails.

A pair remembers what it heard on each RB in each subframe of the period. From that it prices its
best way to use each subframe: its own risk of outage, the harm to whoever it heard there, and the
I-VUE's lost capacity. It sends in the cheapest subframes that carry its load, unless they cost more
than the message is worth. The cells of a satisfied message are cheaper next time.

A cell is one RB in one subframe of the period. Each pair has a row in every array, and no row is
computed from another. Powers are in units of the noise, and a level is the log2 of such a power.
"""

from typing import NamedTuple

import numpy as np

from cv2x_env import Scenario, decode_observation
from cv2x_env.core.arrays import Flag, Record, pack
from cv2x_env.core.compiling import numeric_jit
from cv2x_env.core.vector_math import exp2, f32, log2
from cv2x_env.radio.rates import rate_bps_hz
from cv2x_env.worlds.crossroad.spaces import as_played

from ..arrays import FADING_LOSS, Array, Seeded

PARAMETERS = {
    "smoothing": 0.15,  # The newest period has this weight, at most 1, in what a pair remembers.
    "recency": 0.08,  # The last subframe has this weight, at most 1, in what it expects now.
    "airtime_cost": 0.05,
    "outage_cost": 1.5,
    "company_cost": 0.025,  # It pays this to use an RB without an I-VUE on which it hears others.
    # It also pays this for each octave of power that they will hear from it.
    "loudness_cost": 0.03,
    "neighbour_cost": 0.1,
    "capacity_price": 1.0,
    "relay_cost": 0.02,
    "moving_cost": 0.08,  # It pays this for a cell that it did not keep from a satisfied message.
    "hopping_cost": 0.08,  # It pays this to use another RB than in the last subframe.
    "whim": 0.03,  # Each cell has a random cost of up to this, which breaks ties between pairs.
    "letting_go": 0.2,  # After a failure, it gives up its cells with this chance, at most 1.
    "margin": 0.4,  # It plans spare subframes for this share of its load.
    "hope": 0.5,  # It still sends if its plan leaves up to this share of its load uncovered.
    "worth": 4.0,  # A satisfied message is worth this much.
    "hunger": 0.5,  # A message's worth falls with the recent satisfied rate, by this exponent.
    "lateness_cost": 0.02,  # It pays this for each subframe that it waits.
}
_BITS_PER_DB = np.log2(10) / 10
_ANYONE = f32(0.002)  # A level above this is more than noise.
_SERVICE_MEMORY, _LEAST_SERVICE = f32(0.1), f32(0.02)
_RECEIVER, _STATION, _NEIGHBOURS, _JITTER = range(4)  # Each cell keeps these four values.
_NONE = -1

_OWN = np.dtype(
    [
        *((name, "f4") for name in ("load", "service", "direct", "uplink", "capacity")),
        # These describe the last subframe.
        *((name, "i8") for name in ("rb", "relayed", "left_ms")),
        *((name, "?") for name in ("is_open", "spoiled")),
    ],
    align=True,
)
_PHASE = np.dtype(
    [("cost", "f4"), ("rate", "f4"), ("action", "i8"), ("held", "i8"), ("used", "i8")]
)


class _Memory(NamedTuple):
    """What the pairs remember, with one row for each pair of each copy."""

    own: Array  # (rows,) _OWN
    cells: Array  # (rows, period, 4, RBs)
    phases: Array  # (rows, period) _PHASE. This is the best use of each subframe of the period.
    ivues: Array  # (rows, RBs) This is each I-VUE's level at the base station.


@numeric_jit
def _price_phase(
    rules: Record,
    powers: Array,
    table: Array,
    own: Record,
    cell: Array,
    ivues: Array,
    phase: Record,
    hops: Flag,
) -> None:
    """Find the RB, mode and power with the least cost for each bit in one subframe."""
    least = np.inf
    capacity_price = rules.capacity_price * rules.messages_per_ms / own.capacity
    for rb in range(cell.shape[1]):
        has_ivue, level = rb < rules.num_ivues, cell[_RECEIVER, rb]
        fixed = rules.airtime_cost + cell[_JITTER, rb] + rules.moving_cost * (rb != phase.held)
        fixed += rules.neighbour_cost * cell[_NEIGHBOURS, rb]
        fixed += rules.hopping_cost * (hops and rb != own.rb)
        if fixed >= least * rules.message_load:
            continue
        heard = exp2(level)
        at_station = exp2(cell[_STATION, rb])
        company = f32(0) if has_ivue else min(level / (f32(10) * _ANYONE), f32(1))
        for relayed in range(1 if has_ivue else 2):
            for step in range(len(powers) - 1 if relayed else 1, len(powers)):
                power = powers[step]
                sinr = power * (own.uplink / at_station if relayed else own.direct / heard)
                rate = min(
                    rate_bps_hz(table, f32(FADING_LOSS) * sinr) / f32(1 + relayed),
                    rules.message_load,
                )
                cost = fixed + rules.relay_cost * relayed
                cost += rules.outage_cost * rules.threshold / (rules.threshold + sinr)
                if has_ivue:
                    disturbed = exp2(ivues[rb]) / (f32(1) + power * own.uplink)
                    cost += capacity_price * (ivues[rb] - log2(f32(1) + disturbed))
                elif company > 0:  # A pair that it hears loudly will also hear it loudly.
                    loudness = log2(f32(1) + (heard - f32(1)) * power / powers[-1])
                    cost += company * rules.company_cost + rules.loudness_cost * loudness
                if cost < least * rate and rate * rules.deadline_ms >= rules.message_load:
                    least, phase.cost, phase.rate = cost / rate, cost, rate
                    phase.action = (rb * 2 + relayed) * len(powers) + step
    if least == np.inf:
        phase.rate = 0


@numeric_jit
def _take_in(
    rules: Record, own: Record, heard: Array, cell: Array, ivues: Array, fresh: float
) -> None:
    """Add what was heard in the last subframe to that subframe's running means.

    If the base station heard only this pair on its RB, that level in `heard` is first set to 0.
    """
    for rb in range(cell.shape[1]):
        if rb < rules.num_ivues:
            if rb != own.rb:
                ivues[rb] += max(fresh, f32(0.1)) * (heard[_STATION, rb] - ivues[rb])
        elif rb == own.rb and heard[_RECEIVER, rb] < _ANYONE:
            heard[_STATION, rb] = 0  # The base station heard this pair alone.
        for kind in range(_JITTER):
            cell[kind, rb] += max(fresh, rules.smoothing) * (heard[kind, rb] - cell[kind, rb])


@numeric_jit
def _settle(rules: Record, own: Record, cells: Array, phases: Array, uniforms: Array) -> None:
    """Close a message. Keep the cells that satisfied it, or perhaps give them up if it failed."""
    satisfied = not own.spoiled
    own.is_open = False
    own.service += _SERVICE_MEMORY * (f32(satisfied) - own.service)
    lets_go = not satisfied and uniforms[0] < rules.letting_go
    for index in range(len(phases)):
        phase = phases[index]
        if satisfied or lets_go:
            phase.held = phase.used if satisfied else _NONE
        phase.used = _NONE
        if lets_go:  # The new jitter is a random function of the old.
            for rb in range(cells.shape[2]):
                turned = (cells[index, _JITTER, rb] / rules.whim + uniforms[1]) * f32(97)
                cells[index, _JITTER, rb] = rules.whim * (turned - np.floor(turned))


@numeric_jit
def _sends_now(rules: Record, own: Record, phases: Array, now: int, taken: Array) -> bool:
    """Whether this subframe is among the cheapest that carry the load, at a bearable cost."""
    load, cost = own.load * (f32(1) + rules.margin), f32(0)
    taken[:] = False
    while load > 0:
        best, least = _NONE, np.inf
        for wait in range(own.left_ms):
            phase = phases[(now + wait) % len(phases)]
            if not taken[wait] and phase.rate > 0:
                price = (phase.cost + rules.lateness_cost * wait) / min(phase.rate, load)
                if price < least:
                    best, least = wait, price
        if best == _NONE:  # No subframe is left, but those already taken may be enough.
            if load > own.load * (rules.margin + rules.hope):
                return False
            break
        phase = phases[(now + best) % len(phases)]
        taken[best], load, cost = True, load - phase.rate, cost + phase.cost
    return taken[0] and cost < rules.worth * (own.service + _LEAST_SERVICE) ** -rules.hunger


@numeric_jit
def _act(
    packed: Array,
    powers: Array,
    table: Array,  # This is the rate law's table.
    memory: _Memory,
    heard: Array,
    state: Array,
    uniforms: Array,
    clock: int,
) -> Array:
    """Return each pair's action.

    `heard` is (rows, 3, RBs). `state` (rows, 4) holds a pair's two gains, its load and its time
    left.
    """
    rules, period = packed[0], memory.phases.shape[1]
    now, before = clock % period, (clock - 1) % period
    actions, taken = np.zeros(len(heard), np.int64), np.zeros(rules.deadline_ms, np.bool_)
    expected = np.zeros(memory.cells.shape[2:], f32)
    for row in range(len(heard)):
        own, cells, phases, ivues = (
            memory.own[row],
            memory.cells[row],
            memory.phases[row],
            memory.ivues[row],
        )
        load, left_ms = state[row, 2], int(state[row, 3])
        is_new = left_ms == rules.deadline_ms
        if own.is_open:
            ended = is_new or load == 0
            if ended:  # The deadline clears the load, so the last rate is a guess.
                own.spoiled |= own.rb == _NONE or (
                    own.left_ms == 1 and phases[before].rate < own.load
                )
                _settle(rules, own, cells, phases, uniforms[row])
            elif own.rb != _NONE:  # The fall of the load shows whether there was an outage.
                own.spoiled |= (own.load - load) * (1 + own.relayed) <= rules.outage_rate
        if is_new and load > 0:
            own.is_open, own.spoiled = True, False
        own.direct, own.uplink, own.load, own.left_ms = state[row, 0], state[row, 1], load, left_ms
        # An episode's first observation stands for every subframe, until each has been heard.
        for index in range(0 if clock == 0 else before, period if clock == 0 else before + 1):
            _take_in(rules, own, heard[row], cells[index], ivues, f32(clock == 0))
            own.capacity = max(ivues[: rules.num_ivues].sum(), f32(1))
            _price_phase(
                rules, powers, table, own, cells[index], ivues, phases[index], np.bool_(False)
            )
        sends = False
        if own.is_open and not own.spoiled:
            for kind in range(_JITTER + 1):
                for rb in range(len(expected[kind])):
                    expected[kind, rb] = cells[now, kind, rb]
                    if kind != _JITTER:
                        expected[kind, rb] += rules.recency * (
                            heard[row, kind, rb] - expected[kind, rb]
                        )
            _price_phase(rules, powers, table, own, expected, ivues, phases[now], own.rb != _NONE)
            sends = _sends_now(rules, own, phases, now, taken)
        own.rb = _NONE
        if sends:
            actions[row] = phases[now].action
            own.rb, own.relayed = divmod(actions[row] // len(powers), 2)
            phases[now].used = own.rb
    return actions


class Listen(Seeded):
    """Each pair acts on its own observations, its own memory and its own random draws."""

    name = "listen"
    parameters = PARAMETERS

    def __init__(self, scenario: Scenario, seed: int = 0, **parameters: float) -> None:
        super().__init__(seed)
        self._scenario = scenario
        parameters = PARAMETERS | parameters
        parameters |= {name: min(parameters[name], 1.0) for name in ("smoothing", "recency")}
        self._rules = pack(
            {name: float(value) for name, value in parameters.items()}
            | {
                "num_ivues": scenario.num_ivues,
                "deadline_ms": scenario.deadline_ms,
                "threshold": scenario.outage_threshold,
                "outage_rate": scenario.outage_rate_bps_hz,
                "message_load": scenario.message_bits / scenario.bits_per_unit_rate,
                "messages_per_ms": scenario.messages_per_ms,
            }
        )
        self._powers = np.array(scenario.power_levels_mw, f32) / f32(scenario.noise_mw)
        self._table = scenario.rate_table()
        self._memory: _Memory | None = None

    def reset(self) -> None:
        """Forget the last episode."""
        self._memory = None

    def __call__(self, observations: Array, masks: Array) -> Array:
        scenario = self._scenario
        seen = decode_observation(scenario, observations.reshape(-1, observations.shape[-1]))
        rows = len(seen.load_bits)
        if self._memory is None or len(self._memory.own) != rows:
            self._memory, self._clock = self._new_memory(rows), 0
        heard = np.stack(
            [seen.interference_dbm, seen.base_station_power_dbm, seen.neighbours], 1, dtype=f32
        )
        heard[:, :2] = np.maximum(heard[:, :2] - f32(scenario.noise_dbm), 0) * f32(_BITS_PER_DB)
        gains = [10 ** (gain_db / 10) for gain_db in (seen.own_gain_db, seen.base_station_gain_db)]
        own = [*gains, seen.load_bits / scenario.bits_per_unit_rate, seen.time_left_ms]
        given = (heard, np.stack(own, axis=1, dtype=f32), self._rng.random((rows, 2), f32))
        actions = _act(self._rules, self._powers, self._table, self._memory, *given, self._clock)
        self._clock += 1
        return as_played(scenario, actions.reshape(masks.shape[:2]))

    def _new_memory(self, rows: int) -> _Memory:
        period, rbs = self._scenario.cycle_steps, self._scenario.num_rbs
        own, phases = np.zeros(rows, _OWN), np.zeros((rows, period), _PHASE)
        own["rb"] = phases["held"] = phases["used"] = _NONE
        own["service"] = 0.5
        cells = np.zeros((rows, period, _JITTER + 1, rbs), f32)
        cells[:, :, _JITTER] = self._rng.random((rows, period, rbs), f32) * self._rules["whim"]
        return _Memory(own, cells, phases, np.zeros((rows, rbs), f32))

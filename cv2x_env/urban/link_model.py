"""A user's own gains and rates on the grid and the platoons, written in plain NumPy."""

import random
from typing import NamedTuple

import numpy as np
from gymnasium.spaces import Box, Discrete
from numpy.typing import ArrayLike

from ..core.actions import ActionSpace
from ..core.arrays import Array
from ..core.jit import kernel
from ..core.parts import PartError, checked_output, part_name
from ..radio.rates import rate_bps_hz

# At each drop, every generator of these types that a model holds is seeded anew.
GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)


class LinkStep(NamedTuple):
    """What a `LinkModel` is told about one subframe of a whole batch.

    There are V vehicles, L agents, M uplinks and F RBs. On the platoons the senders are the
    leaders, and uplink m is leader m's report. You may write to `gains`, and to no other array.

    Attributes:
        gains: Linear power gains (envs, V + 1 receivers, senders, F), with fading, antenna gains
            and noise figures. The last receiver is the base station. In the method `rates`, these
            are the gains that your method `gains` returned.
        rb: (envs, L) the RB of each agent.
        power_mw: (envs, L) the power of each agent, which is 0 if it does not send.
        controls: (envs, L) for `Discrete` controls, (envs, L, size) for a `Box`, or else None.
        sender: (envs, L) the vehicle that sends on each link.
        receiver: (envs, L) the vehicle that receives each link. For a platoon, this is its last
            follower.
        uplink_sender: (envs, M) the vehicle that sends on each uplink.
        positions_m: (envs, V, 2) x and y of the vehicles.
        base_station_m: (2,) x and y of the base station.
        time_ms: The start of the subframe, counted from the drop.
        seeds: (envs,) a number for each copy's episode, from which to seed random draws.
        rate_table: The scenario's `rate_law`, which the built-in `rates` reads.
        sinr: (envs, L) the linear SINR of each link. It is None in the method `gains`.
        uplink_sinr: (envs, M) the linear SINR of each uplink. It is None in the method `gains`.
    """

    gains: Array
    rb: Array
    power_mw: Array
    controls: Array
    sender: Array
    receiver: Array
    uplink_sender: Array
    positions_m: Array
    base_station_m: Array
    time_ms: int
    seeds: Array
    rate_table: Array
    sinr: Array
    uplink_sinr: Array


class LinkModel:
    """The base class for your own gains and rates. Override either method, or both.

    Pass an object as `link_model=` to `Manhattan` or `Platoons`. Each new drop starts with a fresh
    copy of the object, in which every random generator is seeded from the episode. That copy is
    called once for each subframe. The simulator also needs to know what the agents observe, and
    what would have happened without one of them. It asks further copies for those, so that these
    calls never change the model's state. For that reason, `gains` must draw only from generators
    that the object holds, and never from `np.random` directly.

    Attributes:
        controls: The space of a further choice that each agent makes under `WithControls`: a
            `Discrete`, or a bounded `Box` of one axis. By default there is no such choice.
        default_controls: The controls of an agent that does not choose any. The default is 0, or
            the point of the `Box` that is nearest to 0.

    Examples:
        >>> class Capped(cv2x_env.LinkModel):
        ...     def rates(self, step):
        ...         links, uplinks = super().rates(step)
        ...         return links.clip(max=0.5), uplinks
        >>> env = cv2x_env.BatchEnv(8, cv2x_env.Manhattan(link_model=Capped()))
        >>> _ = env.reset(seed=0)
        >>> float(env.step([[0, 1, 2, 3]] * 8)[-1]["rate_mbps"].max())
        0.5
    """

    controls: ActionSpace | None = None
    default_controls: ArrayLike | None = None

    def gains(self, step: LinkStep) -> ArrayLike:
        """Change the channel.

        Args:
            step: The subframe, with the built-in gains.

        Returns:
            Linear power gains in the shape of `step.gains`. By default they are unchanged.
        """
        return step.gains

    def rates(self, step: LinkStep) -> tuple[ArrayLike, ArrayLike]:
        """Turn the SINRs into rates. A sender without power carries nothing, whatever you return.

        Args:
            step: The subframe, with your gains and the SINRs that follow from them.

        Returns:
            The bit/s/Hz of the links (envs, L), and of the uplinks (envs, M). By default the links
                follow the scenario's `rate_law`, and the uplinks Shannon's.
        """
        return _rates(step.rate_table, step.sinr), _rates(step.rate_table[:0], step.uplink_sinr)


def _rates(table: Array, sinr: ArrayLike) -> Array:
    """Compute rates exactly as a step without a model does. An empty table means Shannon's law."""
    values = np.array(sinr, np.float32, order="C")
    _turn_into_rates(table, values.ravel())
    return values


@kernel
def _turn_into_rates(table: Array, values: Array) -> None:
    for index in range(len(values)):
        values[index] = rate_bps_hz(table, values[index])


def default_controls(model: LinkModel) -> Array | None:
    """Check a model's `controls`, and return what one agent plays by default."""
    label = f"link_model {part_name(model)}"
    space = model.controls
    given = model.default_controls
    if space is None:
        return None
    if isinstance(space, Discrete) and space.start == 0:
        index = 0 if given is None else given
        if not space.contains(index):
            raise PartError(f"{label}.default_controls must lie in {space}, not {given!r:.60}")
        return np.array(index, np.int64)
    if not (isinstance(space, Box) and len(space.shape) == 1 and space.is_bounded()):
        raise PartError(
            f"{label}.controls must be a Discrete that starts at 0, or a bounded Box of one axis, "
            f"not {space!r:.60}"
        )
    if given is None:
        given = np.clip(0, space.low, space.high)
    label += ".default_controls"
    numbers = checked_output(label, given, None).astype(np.float32)
    numbers = numbers if numbers.ndim else np.full(space.shape, numbers)
    return checked_output(label, numbers, space.shape, (space.low, space.high))

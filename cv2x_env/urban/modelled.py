"""Playing a subframe through a user's `LinkModel`: its gains, the SINRs, and then its rates."""

import copy
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..core.arrays import Array
from ..core.jit import kernel
from ..core.parts import PartError, called, checked_output, part_name
from ..core.vector_math import f32
from .link_model import GENERATORS, LinkModel, LinkStep, default_controls

_MOST_GAIN = 1e12  # With more, a received power could overflow a float32.
_MOST_BPS_HZ = 1e6
_MOST_FADING = f32(1e37)


class Transmissions(NamedTuple):
    """All transmissions of a subframe, as arrays (copies, L + M): the links, then the uplinks."""

    sender: Array
    receivers: Array  # This has a further axis, which lists all who must receive the transmission.
    rb: Array
    power_mw: Array
    agent: Array  # (L + M,) This is the agent that sends it, or L if no agent does.


class Subframe(NamedTuple):
    """The inputs with which the link model is called for one subframe."""

    step: LinkStep  # This lacks its gains, which are the product of the next two fields.
    slow_gains: Array  # (copies, receivers, senders, RBs)
    fading: Array  # (copies, receivers, senders, RBs)
    sent: Transmissions
    uplinks_fade: bool  # This says whether the uplinks' own signals fade.

    def unfaded(self) -> "Subframe":
        """Return this subframe without the built-in fading."""
        return self._replace(fading=np.ones_like(self.fading), uplinks_fade=True)


class Outcome(NamedTuple):
    """What each transmission achieves, as arrays (copies, L + M)."""

    sinr: Array
    rate_bps_hz: Array


@kernel
def _find_fading(gains: Array, slow_gains: Array, built_in: Array, out: Array) -> None:
    """Write the factor from the slow gains to a model's. All arrays are flat.

    A gain that the model left alone keeps its fading to the last bit. Even a rounding error would
    matter, because the shortlist breaks its ties by the bits of an observation.
    """
    for index in range(len(out)):
        is_unchanged = gains[index] == slow_gains[index] * built_in[index]
        changed = min(gains[index] / slow_gains[index], _MOST_FADING)
        out[index] = built_in[index] if is_unchanged else changed


@kernel
def _find_sinr(
    slow_gains: Array,
    fading: Array,
    uplink_fading: Array,  # This replaces `fading` for the uplinks' own signals.
    sent: Transmissions,
    order: Array,  # The interference is added up in this order.
    links: int,
    noise_mw: float,
    out: Array,
) -> None:
    """Write the SINR at the worst receiver of each transmission."""
    for env_index in range(len(out)):
        for own in range(len(order)):
            rb = sent.rb[env_index, own]
            own_fading = fading if own < links else uplink_fading
            least = f32(np.inf)
            for place in range(sent.receivers.shape[2]):
                signal_mw = f32(0)
                rest_mw = f32(noise_mw)
                for other in order:
                    if sent.rb[env_index, other] != rb:
                        continue
                    at = (
                        env_index,
                        sent.receivers[env_index, own, place],
                        sent.sender[env_index, other],
                        rb,
                    )
                    mean_mw = sent.power_mw[env_index, other] * slow_gains[at]
                    if other == own:
                        signal_mw = mean_mw * own_fading[at]
                    else:
                        rest_mw += mean_mw * fading[at]
                least = min(least, signal_mw / rest_mw)
            out[env_index, own] = least


def read_only(values: Array) -> Array:
    """Return a view through which a user's code cannot change the values."""
    view = values.view()
    view.flags.writeable = False
    return view


class ModelledLinks:
    """Holds one batch's copy of the model, calls it, and checks what it returns."""

    saved_attributes = ("model",)

    def __init__(self, original: LinkModel, noise_mw: float) -> None:
        self._original = original
        self._noise_mw = noise_mw
        self._label = f"link_model {part_name(original)}"
        self.default_controls = default_controls(original)
        self.model = self._copy(original)

    def restart(self, keys: Array) -> None:
        """Begin a new drop. Generators are seeded anew, or each drop would repeat their draws."""
        copied: dict[int, object] = {}
        self.model = self._copy(self._original, copied)
        seeds = np.random.default_rng(keys.tolist())
        for one in (x for x in copied.values() if isinstance(x, GENERATORS)):
            if isinstance(one, np.random.Generator):
                one.bit_generator.state = type(one.bit_generator)(seeds.integers(2**63)).state
            else:
                one.seed(int(seeds.integers(2**32)))

    def check_repeats(self, subframe: Subframe) -> None:
        """Raise if the agents would observe other gains than they meet."""
        if not np.array_equal(self.preview_fading(subframe), self.preview_fading(subframe)):
            raise PartError(
                f"{self._label}.gains gave two answers for one subframe, so the agents would not "
                "observe what they meet: keep a generator, and any other state, in self"
            )

    def preview_fading(self, subframe: Subframe) -> Array:
        """Return the ratio of the model's gains to the slow gains, without changing its state."""
        return self._gains(self._copy(self.model), subframe)[1]

    def play(self, subframe: Subframe) -> Outcome:
        """Play the subframe. This advances the model's state, so make all other calls first."""
        return self._outcome(self.model, subframe)

    def without(self, subframe: Subframe, absent: Array) -> Outcome:
        """Find the outcome if some agents were silent and played the default controls.

        `absent` is a bool array (L,) that marks those agents.
        """
        sent = subframe.sent
        step = subframe.step._replace(power_mw=read_only(subframe.step.power_mw * ~absent))
        if self.default_controls is not None:
            controls = step.controls.copy()
            controls[:, absent] = self.default_controls
            step = step._replace(controls=read_only(controls))
        sends = np.append(~absent, True)[sent.agent]
        sent = sent._replace(power_mw=sent.power_mw * sends)
        return self._outcome(self._copy(self.model), subframe._replace(step=step, sent=sent))

    def play_for_difference(
        self, subframe: Subframe, worth: Callable[[Array], Array], rewards: Array
    ) -> Outcome:
        """Play the subframe, and write each agent's difference reward to `rewards`.

        That reward is the subframe's worth with the agent, less its worth without the agent.
        `worth` turns the bit/s/Hz of the transmissions into terms that add up to the worth.
        """
        agents = np.arange(rewards.shape[1])
        outcomes = (self.without(subframe, agents == agent) for agent in agents)
        without = [worth(outcome.rate_bps_hz).sum(axis=1, dtype=float) for outcome in outcomes]
        outcome = self.play(subframe)
        rewards[...] = (worth(outcome.rate_bps_hz).sum(axis=1, dtype=float) - without).T
        return outcome

    def _copy(self, model: LinkModel, copied: dict[int, object] | None = None) -> LinkModel:
        """Return a deep copy of the model, and put every object within it into `copied`."""
        copied = {} if copied is None else copied
        copied[id(model.controls)] = model.controls  # A space never changes, and is slow to copy.
        return called(f"a copy of {self._label}", copy.deepcopy, model, copied)

    def _gains(self, model: LinkModel, subframe: Subframe) -> tuple[Array, Array]:
        """Return the model's gains, and their ratio to the slow gains."""
        label = f"{self._label}.gains"
        slow_gains = subframe.slow_gains
        answer = called(
            label, model.gains, subframe.step._replace(gains=slow_gains * subframe.fading)
        )
        gains = checked_output(label, answer, slow_gains.shape, (0, _MOST_GAIN), "of linear gain")
        gains = np.require(gains, np.float32, ("C", "W", "E"))
        fading = np.empty_like(gains)
        _find_fading(gains.ravel(), slow_gains.ravel(), subframe.fading.ravel(), fading.ravel())
        return gains, fading

    def _outcome(self, model: LinkModel, subframe: Subframe) -> Outcome:
        step = subframe.step
        sent = subframe.sent
        links = step.rb.shape[1]
        unfaded = None if subframe.uplinks_fade else self.preview_fading(subframe.unfaded())
        gains, fading = self._gains(model, subframe)
        channel = (subframe.slow_gains, fading, fading if unfaded is None else unfaded)
        sinr = np.empty(sent.rb.shape, np.float32)
        _find_sinr(*channel, sent, sent.agent.argsort(kind="stable"), links, self._noise_mw, sinr)

        shown = read_only(sinr)
        step = step._replace(gains=gains, sinr=shown[:, :links], uplink_sinr=shown[:, links:])
        label = f"{self._label}.rates"
        answer = called(label, model.rates, step)
        if not (isinstance(answer, tuple | list) and len(answer) == 2):
            raise PartError(f"{label} must return two arrays: the links' and the uplinks' rates")
        shapes = {"links": step.sinr.shape, "uplinks": step.uplink_sinr.shape}
        rates = [
            checked_output(f"{label}, for the {whose},", one, shape, (0, _MOST_BPS_HZ), "bit/s/Hz")
            for one, (whose, shape) in zip(answer, shapes.items(), strict=True)
        ]
        return Outcome(sinr, np.concatenate(rates, axis=1, dtype=np.float32) * (sent.power_mw > 0))

"""The support for a user's link model in the simulators of the grid and the platoons."""

import math
from abc import abstractmethod
from typing import Any

import numpy as np

from ..core.arrays import Array, Layout
from ..core.frames import Frame
from ..core.parts import PartError, part_name
from .link_model import LinkStep
from .modelled import ModelledLinks, Subframe, Transmissions, read_only
from .settings import UrbanSettings
from .simulator import Span, UrbanSimulator

# A step holds about this many float32 arrays of all gains at once. That covers the simulator's own
# arrays, and a few of the model's in float64.
_GAINS_IN_A_STEP = 12
_LEAST_GAIN = 1e-25  # A link model's gains are kept as multiples of the slow ones.


class ModelledSimulator(UrbanSimulator):
    """A simulator that passes each subframe to the link model, if any, and keeps the controls."""

    saved_attributes = (*UrbanSimulator.saved_attributes, "modelled")

    def __init__(
        self, scenario: UrbanSettings, num_worlds: int, num_threads: int | None = None
    ) -> None:
        super().__init__(scenario, num_worlds, num_threads)
        self._coming_controls: Array | None = None
        self.modelled: Any = None if scenario.link_model is None else self._new_links()

    @abstractmethod
    def transmissions(self) -> Transmissions:
        """Return the transmissions that the actions in the agents' records cause."""

    @abstractmethod
    def play_modelled(self, subframe: Subframe, frame: Frame) -> None:
        """Play a subframe through the link model, in place of the kernel `advance`.

        It must write the SINRs and the rates to the info, and any difference reward to the rewards.
        """

    def by_sender(self, values: Array) -> Array:
        """Turn values of the `transmissions` into the columns of `leave_one_out`."""
        return values

    def layout(self) -> Layout:
        scenario = self.scenario
        layout = super().layout()
        if scenario.link_model is not None:
            layout["slow_gains"] = layout["observed_fading"] = (self._gains_shape(), np.float32)
            kept = (scenario.csi_delay_ms + 1, *self._gains_shape())
            layout["recent_fading"] = (kept, np.float32)
        if (space := scenario.control_space) is not None:  # Keep the last subframe's controls.
            kind = np.float32 if space.shape else np.int64
            layout["controls"] = ((scenario.num_agents, *space.shape), kind)
        return layout

    def step_bytes(self) -> int:
        if self.scenario.link_model is None:
            return 0
        return _GAINS_IN_A_STEP * 4 * math.prod(self._gains_shape())

    def begin(self, frame: Frame, new_worlds: bool) -> None:
        self._coming_controls = None
        super().begin(frame, new_worlds)

    def default_controls(self) -> Array:
        """Return a new array of the link model's default controls, for every agent."""
        if "controls" not in self.arrays:
            raise self._lacks("controls without a link_model that has some")
        return np.full_like(self.arrays["controls"], self.modelled.default_controls)

    def set_controls(self, controls: Array) -> None:
        self._coming_controls = self.default_controls()
        self._coming_controls[...] = controls

    def _new_links(self) -> ModelledLinks:
        return ModelledLinks(self.scenario.link_model, 10 ** (self.scenario.noise_dbm / 10))

    def _before_kernels(self, actions: Array, frame: Frame) -> None:
        if self.modelled:
            self.play_modelled(self._subframe(actions, self.clock - 1), frame)
            if "controls" in self.arrays:
                self.arrays["controls"][...] = self._controls()
            self._coming_controls = None

    def _play_without_each(self, actions: Array, sinr: Array, rate: Array) -> None:
        if not self.modelled:
            return super()._play_without_each(actions, sinr, rate)
        subframe = self._subframe(actions, self.clock)
        agents = self.agents_shape[1]
        for row in range(agents + 1):
            outcome = self.modelled.without(subframe, np.arange(agents) == row)
            sinr[:, row], rate[:, row] = map(self.by_sender, outcome)

    def _coming_fading(self) -> Array:
        if not self.modelled:
            return super()._coming_fading()
        return self.modelled.preview_fading(self._as_before(self.clock))

    def _renew(self, span: Span) -> None:
        super()._renew(span)
        if self.modelled:
            gain = self._state.gain[slice(*span)]
            gain.clip(min=_LEAST_GAIN, out=gain)
            self.arrays["slow_gains"][slice(*span)] = gain[..., None]

    def _observe_anew(self, frame: Frame) -> None:
        if self.modelled:
            if self.clock == 0:
                self.modelled.restart(self.keys)
            if self.clock == 0 and "controls" in self.arrays:
                self.arrays["controls"][...] = self.modelled.default_controls
            self._observe_model()
        super()._observe_anew(frame)

    def _observe_model(self) -> None:
        """Store the link model's coming fading, and show the agents that of `csi_delay_ms` ago.

        A model with state cannot be asked about the past, as it would answer for the present.
        """
        recent = self.arrays["recent_fading"]
        kept = recent.shape[1]
        known_ms = self.clock - self.scenario.csi_delay_ms
        for ms in range(self.clock or known_ms, self.clock + 1):  # A new drop has no past yet.
            subframe = self._as_before(ms, self.scenario.csi_error)
            recent[:, ms % kept] = self.modelled.preview_fading(subframe)
        if self.clock == 0:
            self.modelled.check_repeats(subframe)
            if self.scenario.csi_error:
                self._check_error_applies(subframe)
        self.arrays["observed_fading"][...] = recent[:, known_ms % kept]

    def _check_error_applies(self, subframe: Subframe) -> None:
        """Raise if the agents would know some of the fading without `csi_error`.

        The error is added to the built-in fading only. The model's gains must therefore halve when
        that fading halves, and must not depend on the model's own random draws.
        """
        other_keys = read_only(~self.keys)
        other = self._new_links()
        other.restart(other_keys)
        step = subframe.step._replace(seeds=other_keys)
        halved = other.preview_fading(subframe._replace(step=step, fading=subframe.fading / 2))
        if not np.allclose(2 * halved, self.modelled.preview_fading(subframe), 1e-3, 1e-12):
            raise PartError(
                f"csi_error blurs only the built-in fading, and link_model "
                f"{part_name(self.scenario.link_model)} draws, adds or replaces gains, which the "
                "agents would know exactly: leave csi_error out, and add your error in a wrapper"
            )

    def _controls(self) -> Array | None:
        """Return the controls of the coming subframe, or None if the model has none."""
        if self._coming_controls is None and "controls" in self.arrays:
            return self.default_controls()
        return self._coming_controls

    def _describe(self, controls: Array | None, ms: int, error: float = 0.0) -> Subframe:
        """Describe the subframe that starts at `ms`, under the actions in the agents' records."""
        sent = self.transmissions()
        links = self.agents_shape[1]
        arrays = {
            "rb": sent.rb[:, :links],
            "power_mw": self.arrays[self.agents_name]["power_mw"].copy(),
            "controls": controls,
            "sender": sent.sender[:, :links],
            "receiver": sent.receivers[:, :links, -1],
            "uplink_sender": sent.sender[:, links:],
            "positions_m": self._state.vehicles["position_m"].copy(),
            "base_station_m": np.array(self.scenario.base_station_m),
            "seeds": self.keys.copy(),
            "rate_table": self._rate_table,
            "gains": None,
            "sinr": None,
            "uplink_sinr": None,
        }
        shown: dict[str, Any] = {k: x if x is None else read_only(x) for k, x in arrays.items()}
        return Subframe(
            step=LinkStep(time_ms=max(ms, 0), **shown),
            slow_gains=self.arrays["slow_gains"],
            fading=self._fading(ms, error),
            sent=sent,
            uplinks_fade=getattr(self.scenario, "ivue_fading", True),
        )

    def _subframe(self, actions: Array, ms: int) -> Subframe:
        """Note the actions in the agents' records, and describe the subframe that they make."""
        self._call_all(self.kernels.take_actions, actions)
        return self._describe(self._controls(), ms)

    def _as_before(self, ms: int, error: float = 0.0) -> Subframe:
        """Describe the subframe that starts at `ms`, under the last actions and controls."""
        controls = self.arrays["controls"].copy() if "controls" in self.arrays else None
        return self._describe(controls, ms, error)

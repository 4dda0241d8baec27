"""Users' own metrics, as functions of each step's info."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ..core.arrays import Array
from ..core.frames import Info
from ..core.layer import Layer, Options, Seed, Start, Transition
from ..core.parts import PartError, checked_output, part_name
from ..core.records import Columns
from ..core.settings import SettingTypeError
from ..envs.mixed import MixedFleet
from .own_metrics import called_on

StepFunction = Callable[[Info], ArrayLike]


@dataclass(frozen=True)
class PerStep:
    """What `per_step` returns."""

    function: StepFunction
    per: StepFunction | None

    @property
    def __name__(self) -> str:
        return part_name(self.function)

    def __call__(self, info: Info) -> ArrayLike:
        return self.function(info)


def per_step(function: StepFunction, per: StepFunction | None = None) -> PerStep:
    """Make a metric from a function of one step's info, for `evaluate`, `compare` or a `Task`.

    The info is the environment's own, whatever the wrappers do, and its rows are never shuffled.
    In a mixed fleet it is that of the whole road, and `info["mine"]` marks your agents.

    Args:
        function: It gets the info of a batch, and returns an array (envs,), or (envs, n) for n
            values in each copy. An episode's metric is the mean of all its values. A NaN, such as
            0 / 0, is left out of that mean, and so is an environment's warm-up.
        per: A second such function. The metric is then the episode's sum of `function` divided
            by its sum of `per`, as for bits per joule.

    Returns:
        The metric.

    Examples:
        >>> power_mw = cv2x_env.per_step(lambda info: info["power_mw"])
        >>> loudest = lambda observations, masks: np.zeros(masks.shape[:2], int)
        >>> result = cv2x_env.evaluate(loudest, "manhattan-4", 2, metrics={"power_mw": power_mw})
        >>> bool(0 < result.metrics["power_mw"]["mean"] < 200)
        True
    """
    if not callable(function) or not (per is None or callable(per)):
        raise SettingTypeError("per_step takes functions of a step's info")
    return PerStep(function, per)


class StepMetrics(Layer):
    """Adds up the `per_step` metrics over an episode of the simulator below it."""

    def __init__(self, below: Layer, metrics: Mapping[str, PerStep]) -> None:
        self.stand_on(below)
        self._metrics = metrics

    def reset(self, seed: Seed, options: Options) -> Start:
        # Each metric has a numerator and a denominator.
        self._sums = {name: np.zeros((2, self.simulator.num_worlds)) for name in self._metrics}
        return self.layer_below.reset(seed, options)

    def step(self, actions: Array) -> Transition:
        transition = self.layer_below.step(actions)
        simulator = self.simulator
        if not self._metrics or simulator.clock <= getattr(simulator.scenario, "warmup_steps", 0):
            return transition
        info = transition[-1]
        if isinstance(simulator, MixedFleet):
            info = simulator.road_info | {"mine": simulator.mine}
        for name, metric in self._metrics.items():
            values = self._values(name, metric.function, info)
            weights = self._values(name, metric.per, info) if metric.per else ~np.isnan(values)
            self._sums[name] += np.nansum(values, axis=1), np.nansum(weights, axis=1)
        return transition

    def _values(self, name: str, function: StepFunction, info: Info) -> Array:
        """Call a metric's function, and return its checked answer as float64 (envs, n)."""
        label = f"metric {name!r} ({part_name(function)}), in step {self.simulator.steps},"
        with np.errstate(invalid="ignore", divide="ignore"):
            answer = called_on(label, function, info)
        values = checked_values(label, answer)
        envs = self.simulator.num_worlds
        if values.shape[:1] != (envs,) or values.ndim > 2:
            raise PartError(f"{label} returned shape {values.shape}, not ({envs},) or ({envs}, n)")
        return values.reshape(envs, -1)

    def columns(self) -> Columns:
        """Return each metric of each copy's episode so far, with NaN where it has no value."""
        return {
            name: total / np.where(weight == 0, np.nan, weight)
            for name, (total, weight) in self._sums.items()
        }


def checked_values(label: str, answer: object, shape: tuple[int, ...] | None = None) -> Array:
    """Return a metric's answer as a new float64 array. NaN is allowed, and infinity is not."""
    try:
        values = np.array(answer, float)
    except (TypeError, ValueError):
        values = None
    if values is None or answer is None:
        raise PartError(f"{label} must return an array of numbers, not {answer!r:.60}")
    if np.isinf(values).any():
        raise PartError(f"{label} returned infinity")
    checked_output(label, np.nan_to_num(values), shape)
    return values

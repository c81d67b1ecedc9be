"""A model as an estimator sees it: with noise, and with constant disturbances at the end of its state."""

import functools
from collections.abc import Collection, Mapping, Sequence
from typing import Literal

import casadi as ca
import numpy as np
import pydantic

import cosim
from cosim_controllers.models.base import Model, means_and_spreads
from cosim_controllers.models.gru import GruModel
from cosim_controllers.support.arrays import Array
from cosim_controllers.support.c_library import Buffered

_USUAL_STATE_NOISE = 0.01
_MOST_TRUST = 3.0
_MOST_GROWTH = 3.0
"""An unstable model's response counts only until it has grown so much."""


class Noise(cosim.Settings):
    """Standard deviations."""

    state: pydantic.PositiveFloat = _USUAL_STATE_NOISE
    """Of a GRU's states, which lie within ±1. It scales the noise of other models in proportion."""
    measurement: pydantic.PositiveFloat = 0.01
    """As a share of an output's spread, where nothing better is known."""
    sensors: Literal["auto"] | dict[str, pydantic.PositiveFloat] | None = None
    """By output, in the model's unit. The others, and all for "auto", come from the scenario or the data."""
    disturbance: pydantic.PositiveFloat | None = None
    """A factor on how fast the estimated disturbances may drift."""


class Process:
    """The state is the model's, then a disturbance on some inputs, then one on some outputs."""

    def __init__(
        self,
        model: Model,
        noise: Noise | None = None,
        *,
        weights: Array | None = None,
        horizon: int = 30,
        offset_free: bool = False,
        on_outputs: bool = True,
        controls: Sequence[str] = (),
        unmeasured: Collection[str] = (),
        scenario_noise: Mapping[str, float] | None = None,
    ) -> None:
        noise = noise or Noise()
        self.model, self._horizon = model, horizon
        self.weights = model.equations().pack(model).full().ravel() if weights is None else weights
        self.deviations = _sensor_deviations(model, noise, scenario_noise or {}, offset_free)
        """Of each output's measurement."""
        self._is_measured = np.array([name not in unmeasured for name in model.outputs])

        names = list(model.inputs)
        suspects = [names.index(name) for name in (*unmeasured, *controls) if name in names]
        self.disturbed_inputs, self.disturbed_outputs = self._detectable(suspects) if offset_free else ([], [])
        if not on_outputs:
            self.disturbed_outputs = []
        self.size = model.states + len(self.disturbed_inputs) + len(self.disturbed_outputs)
        drifts = [*(self._noticeable[i] for i in self.disturbed_inputs), *self.deviations[self.disturbed_outputs]]
        self.step_covariance = np.zeros((self.size, self.size))
        self.step_covariance[: model.states, : model.states] = self._state_covariance(noise, offset_free)
        added = np.arange(model.states, self.size)
        if offset_free:
            self.step_covariance[added, added] = (np.array(drifts) * (noise.disturbance or 1) / self._pace) ** 2

        self._places = [*range(model.states), *(model.states + i for i in self.disturbed_inputs)]
        self._places += [model.states + len(names) + i for i in self.disturbed_outputs]
        self._whole = np.eye(model.states + len(names) + len(model.outputs))[:, self._places]

    def misfit(self, scenario_noise: Mapping[str, float]) -> str | None:
        """The sensor that the estimator trusts most beyond what the scenario's noise allows, and the mend."""
        ratios = np.array([scenario_noise.get(name, 0) for name in self.model.outputs]) / self.deviations
        worst = int(np.argmax(ratios * self._is_measured))
        if ratios[worst] * self._is_measured[worst] < _MOST_TRUST:
            return None
        return (
            f"The noise on '{list(self.model.outputs)[worst]}' is {ratios[worst]:.0f} times what the estimator expects "
            'for this model, so its state will follow the noise. Set noise.sensors = "auto" for the controller.'
        )

    def with_biases(self, state: Array) -> Array:
        """The model's state, then what is added to each of its inputs, and to each of its outputs."""
        return np.asarray(self._whole @ state)

    @functools.cached_property
    def functions(self) -> tuple[ca.Function, ca.Function]:
        """(state, inputs) -> next state, and state -> outputs."""
        model, (advance, output) = self.model, self.model.functions(self.weights)
        z, v = model.symbol.sym("z", self.size), model.symbol.sym("v", len(model.inputs))
        ends = np.cumsum([0, model.states, len(model.inputs), len(model.outputs)]).tolist()
        x, on_inputs, on_outputs = ca.vertsplit(ca.sparsify(ca.DM(self._whole)) @ z, ends)
        following = ca.vertcat(advance(x, v + on_inputs), z[model.states :, 0])
        return ca.Function("advance", [z, v], [following]), ca.Function("output", [z], [output(x) + on_outputs])

    def linearised(self) -> tuple[Buffered, Buffered]:
        """The two `functions`, each as rows: the values, then their slopes by each entry of the state."""
        z, v = self.model.symbol.sym("z", self.size), self.model.symbol.sym("v", len(self.model.inputs))
        following, outputs = self.functions[0](z, v), self.functions[1](z)
        return (
            Buffered([z, v], ca.horzcat(following, ca.jacobian(following, z))),
            Buffered([z], ca.horzcat(outputs, ca.jacobian(outputs, z))),
        )

    @functools.cached_property
    def _matrices(self) -> tuple[Array, Array, Array]:
        """A, B and C at the model's usual state and inputs."""
        model, (advance, output) = self.model, self.model.functions()
        x, v = model.symbol.sym("x", model.states), model.symbol.sym("v", len(model.inputs))
        slopes = [ca.jacobian(advance(x, v), x), ca.jacobian(advance(x, v), v), ca.jacobian(output(x), x)]
        a, b, c = (m.full() for m in ca.Function("slopes", [x, v], slopes)(model.start, self._means))
        if not all(np.isfinite(matrix).all() for matrix in (a, b, c)):
            raise cosim.InputError("the model's slopes are not finite at its start values. Choose other start values.")
        return a, b, c

    @property
    def _means(self) -> Array:
        return means_and_spreads(self.model.inputs)[0]

    @functools.cached_property
    def growth(self) -> float:
        """The factor by which the least stable mode grows in a step."""
        return float(np.abs(np.linalg.eigvals(self._matrices[0])).max())

    @property
    def _pace(self) -> float:
        """About how many steps the estimator takes to follow a change. It must outrun an unstable plant."""
        return float(max(1 / max(10 / self._horizon, 5 * np.log(max(self.growth, 1))), 2))

    @functools.cached_property
    def _pulses(self) -> Array:
        """(step, state, input): the states after a pulse on each input."""
        a, b, _ = self._matrices
        pulses = [b]
        while len(pulses) < 4 * self._horizon and max(self.growth, 1) ** len(pulses) < _MOST_GROWTH:
            pulses.append(a @ pulses[-1])
        return np.array(pulses)

    @functools.cached_property
    def _responses(self) -> Array:
        """(step, output, input): the measurements after those pulses, in units of their noise."""
        return np.asarray(self._matrices[2] * (self._is_measured / self.deviations)[:, None] @ self._pulses)

    @functools.cached_property
    def _noticeable(self) -> Array:
        """The change of each input that shows above the noise within the estimator's pace."""
        steepest, largest = (np.linalg.norm(r, axis=1).max(0) for r in (self._responses, self._responses.cumsum(0)))
        effect = np.minimum(self._pace * steepest, largest)
        return np.asarray(np.divide(1, effect, out=np.zeros_like(effect), where=effect > 0))

    def _detectable(self, suspects: Sequence[int]) -> tuple[list[int], list[int]]:
        """One disturbance for each measurement, so that each can be told from the others.

        Inputs come first: on an integrating or unstable plant only they explain a lasting load.
        """
        from scipy.linalg import null_space, qr

        gains, inputs = self._responses.sum(0)[self._is_measured], list[int]()
        directions = gains / np.maximum(np.linalg.norm(gains, axis=0), np.finfo(float).tiny)
        for suspect in suspects:
            if np.linalg.matrix_rank(directions[:, [*inputs, suspect]], tol=1e-3) > len(inputs):
                inputs.append(suspect)
        rest = null_space(directions[:, inputs].T) if inputs else np.eye(len(gains))
        outputs = qr(rest.T, pivoting=True)[2][: rest.shape[1]] if rest.size else []
        return inputs, sorted(np.flatnonzero(self._is_measured)[outputs].tolist())

    def _state_covariance(self, noise: Noise, offset_free: bool) -> Array:
        if isinstance(self.model, GruModel):
            return noise.state**2 * np.eye(self.model.states)
        # White noise on the inputs reaches the states in their own proportions, whatever their units.
        of_inputs = self._pulses[0] * self._noticeable * (0.3 if offset_free else 1)
        of_data = 0 if self.model.state_noise is None else self.model.state_noise
        return np.asarray((noise.state / _USUAL_STATE_NOISE) ** 2 * (of_inputs @ of_inputs.T + of_data))

    def first_covariance(self) -> Array:
        """Of the model's `start`. The plant is most likely at rest under other inputs, and else anywhere they lead."""
        spreads = means_and_spreads(self.model.inputs)[1]
        at_rest, moving = self._pulses.sum(0) * spreads, np.hstack(list(self._pulses * spreads))
        # A state that no input reaches is as uncertain as the outputs that show it.
        shown = np.abs(self._matrices[2] / means_and_spreads(self.model.outputs)[1][:, None]).max(0)
        is_hidden = ~moving.any(axis=1) & (shown > 0)
        own = 100 * at_rest @ at_rest.T + moving @ moving.T + np.diag(is_hidden / np.where(is_hidden, shown, 1) ** 2)
        return np.pad(own, (0, self.size - self.model.states))

    def resting_inputs(self, inputs: Array, free: Sequence[int], measured: Array) -> Array:
        """`inputs`, with the `free` ones at the values that best explain a plant at rest. Means if it never rests."""
        found, seen = inputs.copy(), np.isfinite(measured)
        found[free] = self._means[free]
        if self.growth ** (4 * self._horizon) < 0.5 and seen.any():
            a, b, c = self._matrices
            advance, output = self.model.functions()
            start, to_rest = np.array(self.model.start, dtype=float), c @ np.linalg.inv(np.eye(len(a)) - a)
            resting = output(start).full().ravel() + to_rest @ (advance(start, found).full().ravel() - start)
            gains, misses = (to_rest @ b[:, free]) / self.deviations[:, None], (measured - resting) / self.deviations
            found[free] += np.linalg.lstsq(gains[seen], misses[seen])[0]
        return found


def _sensor_deviations(model: Model, noise: Noise, of_scenario: Mapping[str, float], offset_free: bool) -> Array:
    given, is_gru = noise.sensors if isinstance(noise.sensors, dict) else {}, isinstance(model, GruModel)
    for name in (name for name in given if name not in model.outputs):
        raise cosim.InputError(f"noise.sensors: the model has no output '{name}'. {cosim.suggest(name, model.outputs)}")
    of_data = getattr(model, "provenance", {}).get("noise", {})

    def deviation(name: str, spread: float) -> float:
        usual = noise.measurement * spread
        if is_gru and noise.sensors is None and not offset_free:
            return usual
        known = max(of_scenario.get(name, 0), of_data.get(name, 0))
        # No model is exact, so exact data must not make the estimator trust a sensor without bound.
        return float(max(known, usual if is_gru or not known else 0 if of_scenario.get(name) else usual / 10))

    return np.array([given.get(name) or deviation(name, scale.spread) for name, scale in model.outputs.items()])

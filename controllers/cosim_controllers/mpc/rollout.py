"""A problem laid out for `rollout.c`."""

from typing import Any

import casadi as ca
import numpy as np

from cosim_controllers.models.gru import GruModel
from cosim_controllers.models.gru_kernel import CompiledGru
from cosim_controllers.mpc.problem import Problem, Situation, Term
from cosim_controllers.support.c_library import generated, kernels


class Rollout:
    def __init__(self, problem: Problem) -> None:
        library, steps, model, carried = kernels(), problem.horizon, problem.model, problem.carried
        self._problem, self._weights = problem, np.full(1, np.nan)
        terms = [term for term in problem.terms if term.value.numel_out(0)]
        derivatives = [_derivatives(term.value) for term in terms]
        self._gru = CompiledGru(model, len(carried)) if isinstance(model, GruModel) else None
        of_model = [] if self._gru else _model_functions(problem)
        functions = [*(term.value for term in terms), *derivatives, *of_model]
        self._code = generated(functions)

        if gru := self._gru:
            places, self._state_at, carried_at = gru.places, gru.state_at, gru.spare_at
            width, factors, tape_size = gru.struct.width, 3 * gru.struct.units, gru.tape_size
            dynamics = {"gru": gru.struct}
        else:
            places = {name: place for place, name in enumerate([*model.inputs, *model.outputs])}
            step, size = self._step_of(*of_model), len(places) + model.states
            self._state_at, carried_at = np.arange(len(places), size), list(range(size, size + len(carried)))
            width, factors, tape_size = size + len(carried), library.padded(size), size + step.slopes + step.bends
            dynamics = {"step": step}
        point_at = [*(places[name] for name in [*model.outputs, *problem.controls]), *carried_at]
        size, factor_size = problem.blocks * len(problem.controls), library.padded(factors + len(point_at))
        self.struct: Any = library.new(
            "Rollout",
            **dynamics,
            terms=[self._struct_of(*pair) for pair in zip(terms, derivatives, strict=True)],
            inputs=len(model.inputs),
            outputs=len(model.outputs),
            width=width,
            tape_size=tape_size,
            model_factors=factors,
            carried=len(carried),
            carried_from=carried,
            first_carried=np.zeros(len(carried)),
            input_bias=np.zeros(len(model.inputs)),
            output_bias=np.zeros(len(model.outputs)),
            horizon=steps,
            controls=len(problem.controls),
            forecasts=problem.columns,
            size=size,
            rows=library.padded(1 + len(problem.slack_of_constraint)),
            point_size=len(point_at),
            factor_size=factor_size,
            block_of_step=problem.block_of_step,
            point_at=point_at,
            forecast_at=[places.get(name, -1) for name in problem.forecasts] + [-1] * problem.columns,
            start=np.zeros(width),
            forecast=np.zeros((steps + 2, problem.columns)),
            theta=problem.theta,
            span=np.ones(size),
            points=np.zeros((steps + 1, len(point_at))),
            tape=np.zeros((steps, tape_size)),
            tangents=np.zeros((size, width)),
            left=np.zeros((size, factor_size)),
            right=np.zeros((size, factor_size)),
            work=np.zeros(max(function.sz_w() for function in functions)),
        )

    def _generated(self, value: ca.Function, derivatives: ca.Function) -> dict[str, Any]:
        slopes, bends = (np.transpose(derivatives.sparsity_out(result).get_triplet()) for result in (0, 1))
        code = {"value": self._code[value.name()], "derivatives": self._code[derivatives.name()]}
        return {"slopes": len(slopes), "bends": len(bends), "slope_at": slopes, "bend_at": bends, **code}

    def _struct_of(self, term: Term, derivatives: ca.Function) -> Any:
        size = term.value.numel_out(0)
        return kernels().new(
            "Term",
            first=term.first,
            last=term.last,
            size=size,
            row=0 if term.is_cost else 1,
            stride=0 if term.is_cost else size,
            entries=np.zeros((term.last + 1, derivatives.nnz_out())),
            **self._generated(term.value, derivatives),
        )

    def _step_of(self, observe: ca.Function, value: ca.Function, derivatives: ca.Function) -> Any:
        sizes = {"size": value.numel_in(0), "results": value.numel_out(0)}
        return kernels().new("Step", **sizes, observe=self._code[observe.name()], **self._generated(value, derivatives))

    def load(self, situation: Situation) -> None:
        problem, struct = self._problem, self.struct
        if self._weights is not problem.weights:  # the problem has been configured anew
            self._weights, struct.theta[:] = problem.weights, problem.theta
            if self._gru:
                self._gru.load(problem.weights)
            struct.term_count = len(struct.terms) - (not problem.stage_is_tuned)
        state, (own, on_inputs, on_outputs, carried) = situation.state, problem.parts_of_state
        struct.start[self._state_at], struct.forecast[1:] = state[own], situation.forecast
        if problem.options.biased:
            struct.input_bias[:], struct.output_bias[:] = state[on_inputs], state[on_outputs]
        if problem.carried:
            struct.first_carried[:] = state[carried]


def _model_functions(problem: Problem) -> list[ca.Function]:
    """Of a frame: the outputs, the outputs and states a step later, and the derivatives of those."""
    model, (advance, output) = problem.model, problem.model.functions()
    frame = ca.SX.sym("frame", len(model.inputs) + len(model.outputs) + model.states)
    x = frame[-model.states :]
    following = advance(x, frame[: len(model.inputs)])
    step = ca.Function("model_step", [frame], [ca.cse(ca.densify(ca.vertcat(output(following), following)))])
    return [ca.Function("model_outputs", [frame], [ca.densify(output(x))]), step, _derivatives(step)]


def _derivatives(function: ca.Function) -> ca.Function:
    """Its Jacobian by its first argument, and the Hessian of a weighted sum of its values."""
    point, *others = function.sx_in()
    values = function(point, *others)
    weights = ca.SX.sym("weights", values.numel())
    results = [ca.jacobian(values, point), ca.hessian(ca.dot(weights, values), point)[0]]
    return ca.Function(f"{function.name()}_derivatives", [point, *others, weights], ca.cse(results))

"""A problem laid out for `rollout.c`."""

from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from cosim_controllers.models.gru_kernel import CompiledGru
from cosim_controllers.mpc.problem import Problem, Situation
from cosim_controllers.support.c_library import generated, kernels


class _Term(NamedTuple):
    value: ca.Function
    first: int
    last: int
    is_cost: bool = True


class Rollout:
    def __init__(self, problem: Problem) -> None:
        library, steps = kernels(), problem.horizon
        self._problem, self._gru = problem, CompiledGru(problem.model)
        self._weights = np.empty(0)
        terms = [
            _Term(problem.stage, 0, steps - 1),
            _Term(problem.terminal, steps, steps),
            _Term(problem.excess, 1, steps, is_cost=False),
            _Term(problem.tuned_stage, 0, steps - 1),  # last, so that it can be left out
        ]
        terms = [term for term in terms if term.value.numel_out(0)]
        derivatives = [_derivatives(term.value) for term in terms]
        functions = [*(term.value for term in terms), *derivatives]
        self._code = generated(functions)

        gru, places = self._gru.struct, self._gru.places
        point = [*problem.model.outputs, *problem.controls]
        size, factor_size = problem.blocks * len(problem.controls), library.padded(3 * gru.units + len(point))
        self.struct: Any = library.new(
            "Rollout",
            gru=gru,
            terms=[self._struct_of(*pair) for pair in zip(terms, derivatives, strict=True)],
            horizon=steps,
            controls=len(problem.controls),
            forecasts=len(problem.forecasts),
            size=size,
            rows=library.padded(1 + len(problem.slack_of_constraint)),
            point_size=len(point),
            factor_size=factor_size,
            block_of_step=problem.block_of_step,
            point_at=[places[name] for name in point],
            forecast_at=[places.get(name, -1) for name in problem.forecasts],
            start=np.zeros(gru.width),
            forecast=np.zeros((steps + 1, len(problem.forecasts))),
            theta=problem.theta,
            span=np.ones(size),
            points=np.zeros((steps + 1, len(point))),
            tape=np.zeros((steps, self._gru.tape_size)),
            tangents=np.zeros((size, gru.width)),
            left=np.zeros((size, factor_size)),
            right=np.zeros((size, factor_size)),
            work=np.zeros(max(function.sz_w() for function in functions)),
        )

    def _struct_of(self, term: _Term, derivatives: ca.Function) -> Any:
        slopes, bends = (np.transpose(derivatives.sparsity_out(result).get_triplet()) for result in (0, 1))
        size = term.value.numel_out(0)
        return kernels().new(
            "Term",
            first=term.first,
            last=term.last,
            size=size,
            row=0 if term.is_cost else 1,
            stride=0 if term.is_cost else size,
            slopes=len(slopes),
            bends=len(bends),
            slope_at=slopes,
            bend_at=bends,
            value=self._code[term.value.name()],
            derivatives=self._code[derivatives.name()],
            entries=np.zeros((term.last + 1, len(slopes) + len(bends))),
        )

    def load(self, situation: Situation) -> None:
        problem, struct = self._problem, self.struct
        if self._weights is not problem.weights:  # the problem has been configured anew
            self._weights, struct.theta[:] = problem.weights, problem.theta
            self._gru.load(problem.weights)
            struct.term_count = len(struct.terms) - (not problem.stage_is_tuned)
        struct.start[self._gru.state_at], struct.forecast[:] = situation.state, situation.forecast


def _derivatives(function: ca.Function) -> ca.Function:
    """Its Jacobian by the point, and the Hessian of a weighted sum of its values."""
    point, *others = function.sx_in()
    values = function(point, *others)
    weights = ca.SX.sym("weights", values.numel())
    results = [ca.jacobian(values, point), ca.hessian(ca.dot(weights, values), point)[0]]
    return ca.Function(f"{function.name()}_derivatives", [point, *others, weights], ca.cse(results))

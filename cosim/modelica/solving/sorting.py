"""Turning equations into assignments, and into small systems for Newton's method where they form loops."""

import itertools
from collections import Counter, deque
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field

import casadi as ca

from cosim.modelica.translating.dae import Equation
from cosim.modelica.translating.symbols import Pace, column, substitute, symbols_in
from cosim.modelica.translating.variables import Variables

_LARGEST_CLOSED_FORM = 3


class Matching:
    """Which equation gives which unknown. It grows an equation at a time, and never gives one up."""

    def __init__(self, unknowns: Iterable[str]) -> None:
        self.equation_of: dict[str, Equation | None] = dict.fromkeys(unknowns)
        self.unknown_of: dict[Equation, str] = {}
        self.candidates: dict[Equation, Collection[str]] = {}
        """For the equations that cannot give just any of their symbols."""

    def add(self, equation: Equation) -> list[str] | None:
        """None if it found an unknown. Otherwise, those that it competes for."""
        reached_by: dict[str, Equation] = {}
        queue = deque([equation])
        while queue:
            current = queue.popleft()
            names = [
                n
                for n in self.candidates.get(current, current.symbols)
                if n in self.equation_of and n not in reached_by
            ]
            reached_by |= dict.fromkeys(names, current)
            name = next((name for name in names if self.equation_of[name] is None), None)
            if name is None:
                queue += [rival for name in names if (rival := self.equation_of[name])]
                continue
            while name is not None:
                taker, freed = reached_by[name], self.unknown_of.get(reached_by[name])
                self.pair(taker, name)
                name = freed
            return None
        return list(reached_by)

    def pair(self, equation: Equation, unknown: str) -> None:
        self.equation_of[unknown], self.unknown_of[equation] = equation, unknown

    @property
    def unmatched(self) -> list[str]:
        return [name for name, equation in self.equation_of.items() if equation is None]


@dataclass(frozen=True)
class Loop:
    unknowns: list[ca.SX]
    residuals: list[ca.SX]
    equations: list[Equation]
    is_linear: bool
    stage: int
    """It needs only loops of earlier stages."""


@dataclass
class Solution:
    values: dict[str, ca.SX] = field(default_factory=dict)
    """Each unknown as an expression that has no other unknowns than those of loops."""
    loops: list[Loop] = field(default_factory=list)


class VanishingFactorError(Exception):
    """An equation would be divided by parameters that are zero. As constants, they give the model another structure."""

    def __init__(self, parameters: Collection[str]) -> None:
        self.parameters = parameters


def solve(variables: Variables, matched: Mapping[str, Equation]) -> Solution:
    solver = _Solver(variables)
    for block in blocks(matched):
        solver.add({name: matched[name] for name in block})
    return solver.solution


def blocks(matched: Mapping[str, Equation]) -> list[list[str]]:
    """The unknowns that must be found together, in an order in which they can be."""
    names = list(matched)
    number = {name: position for position, name in enumerate(names)}
    entries = [(number[name], number[other]) for name in names for other in matched[name].symbols if other in number]
    if not entries:
        return []
    pattern = ca.Sparsity.triplet(len(names), len(names), *map(list, zip(*entries, strict=True)))
    _, _, columns, _, starts, *_ = pattern.btf()
    return [[names[c] for c in sorted(columns[start:end])] for start, end in itertools.pairwise(starts)]


class _Solver:
    def __init__(self, variables: Variables) -> None:
        self._variables, self._symbols = variables, variables.symbols
        self.solution = Solution()
        self._stages: dict[str, int] = {}

    def add(self, block: dict[str, Equation]) -> None:
        values = self.solution.values
        if len(block) == 1:
            ((name, equation),) = block.items()
            if parts := linear_parts(equation, name):
                if self._symbols.pace_of(parts[0]) == Pace.PARAMETER and self._symbols.number(parts[0]) == 0:
                    factors = symbols_in(parts[0]).keys()
                    raise VanishingFactorError([n for n in factors if self._symbols.defaults[n] == 0] or factors)
                values[name] = substitute(parts[1] / parts[0], values)
                return
        torn, assignments, rest = self._tear(block)
        for name, value in assignments.items():
            values[name] = substitute(value, values)
        unknowns = column(self._symbols.all[name] for name in torn)
        residuals = column(substitute(equation.residual, values) for equation in rest)
        is_linear = all(degree(equation.residual, block) < 2 for equation in block.values())
        if is_linear and len(torn) <= _LARGEST_CLOSED_FORM:
            matrix = ca.jacobian(residuals, unknowns)
            is_fixed = self._symbols.pace_of(matrix) <= Pace.PARAMETER
            if is_fixed or len(torn) == 1:  # else it may need pivots
                matrix, right = ca.densify(matrix), -ca.substitute(residuals, unknowns, ca.SX.zeros(len(torn)))
                roots = ca.solve(matrix, right) if is_fixed else self._quotient(right, matrix, torn[0])
                found = dict(zip(torn, ca.vertsplit(ca.densify(roots)), strict=True))
                values |= found | {name: substitute(values[name], found) for name in assignments}
                return
        stage = 1 + max((self._stages.get(name, -1) for name in symbols_in(residuals)), default=-1)
        self._stages |= dict.fromkeys(torn, stage)
        loop = Loop(ca.vertsplit(unknowns), ca.vertsplit(residuals), list(block.values()), is_linear, stage)
        self.solution.loops.append(loop)

    def _quotient(self, right: ca.SX, factor: ca.SX, name: str) -> ca.SX:
        """0 * x = 0 leaves x open, as it does a mixed temperature while nothing flows. It then has its start value."""
        is_open, variable = ca.logic_and(factor == 0, right == 0), self._variables.by_name.get(name)
        start = self._variables.number(variable, "start") if variable else None
        return (right + is_open * (start or 0.0)) / (factor + is_open)

    def _tear(self, block: dict[str, Equation]) -> tuple[list[str], dict[str, ca.SX], list[Equation]]:
        """A few unknowns, the values of the others in terms of them, and the equations that are left over."""
        open_in = {equation: {name for name in equation.symbols if name in block} for equation in block.values()}
        users = {name: list[Equation]() for name in block}
        for equation, names in open_in.items():
            for name in names:
                users[name].append(equation)
        safe = {
            (e, name): value
            for e, names in open_in.items()
            for name in names
            if (value := self._safe_value(e, name)) is not None
        }
        torn: list[str] = []
        assignments: dict[str, ca.SX] = {}
        ready: deque[Equation] = deque()
        while users:
            if not ready:
                unlocks = Counter(
                    a for e, names in open_in.items() if len(names) == 2 for a in names if (e, *(names - {a})) in safe
                )
                name = max(
                    users, key=lambda n: (all((e, n) not in safe for e in users[n]), unlocks[n], self._has_guess(n))
                )
                torn.append(name)
            elif len(names := open_in.get(equation := ready.popleft(), set())) == 1 and (equation, *names) in safe:
                (name,) = open_in.pop(equation)
                assignments[name] = safe[equation, name]
            else:
                continue
            for equation in (user for user in users.pop(name) if user in open_in):
                open_in[equation].remove(name)
                ready.append(equation)
        return torn, assignments, list(open_in)

    def _has_guess(self, name: str) -> int:
        return self._variables.by_name[name].start_rank if name in self._variables.by_name else 0

    def _safe_value(self, equation: Equation, name: str) -> ca.SX | None:
        """Of an unknown in a loop, unless that takes a division by what may be zero."""
        parts = linear_parts(equation, name)
        if parts is None or self._symbols.pace_of(parts[0]) > Pace.PARAMETER or self._symbols.number(parts[0]) == 0:
            return None
        return parts[1] / parts[0]


def linear_parts(equation: Equation, name: str) -> tuple[ca.SX, ca.SX] | None:
    """(a, b) such that the equation says a * unknown = b, or None."""
    unknown = equation.symbols[name]
    for side, other in ((equation.left, equation.right), (equation.right, equation.left)):
        if ca.is_equal(side, unknown) and name not in symbols_in(other):
            return ca.SX(1), other
    if degree(equation.residual, {name}) > 1:
        return None
    return ca.densify(ca.jacobian(equation.residual, unknown)), -ca.substitute(equation.residual, unknown, ca.SX(0))


def degree(expression: ca.SX, unknowns: Collection[str]) -> int:
    """0 if it is free of the unknowns, 1 if it is linear in them, and 2 otherwise.

    This reads the expression's structure: a derivative would not see an unknown inside a condition or sign().
    """
    symbols = ca.symvar(expression)
    tape = ca.Function("tape", [column(symbols)], [expression])
    degrees: dict[int, int] = {}
    for step in range(tape.n_instructions()):
        operation, operands = tape.instruction_id(step), tape.instruction_input(step)
        if operation == ca.OP_OUTPUT:
            return degrees[operands[0]]
        if operation in (ca.OP_INPUT, ca.OP_CONST):
            result = int(operation == ca.OP_INPUT and symbols[operands[1]].name() in unknowns)
        else:
            first, last = degrees[operands[0]], degrees[operands[-1]]
            if operation in (ca.OP_ADD, ca.OP_SUB, ca.OP_NEG, ca.OP_TWICE):
                result = max(first, last)
            elif (
                operation == ca.OP_MUL
                or (operation, last) == (ca.OP_DIV, 0)
                or (operation, first) == (ca.OP_IF_ELSE_ZERO, 0)
            ):
                result = min(first + last, 2)
            else:
                result = 2 * bool(first or last)
        degrees[tape.instruction_output(step)[0]] = result
    return 0

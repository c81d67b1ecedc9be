"""Turning equations into assignments, one unknown at a time."""

from collections.abc import Sequence
from dataclasses import dataclass

import casadi as ca

from cosim.modelica.flat import FlatModel, Node
from cosim.support.errors import listing


@dataclass(frozen=True)
class Equation:
    residual: ca.SX
    node: Node


def substitute(expression: ca.SX, solution: dict[str, ca.SX]) -> ca.SX:
    used = [symbol for symbol in ca.symvar(expression) if symbol.name() in solution]
    if not used:
        return expression
    return ca.substitute(expression, ca.vertcat(*used), ca.vertcat(*(solution[symbol.name()] for symbol in used)))


def solve(flat: FlatModel, equations: Sequence[Equation], unknowns: Sequence[ca.SX]) -> dict[str, ca.SX]:
    """Each unknown, by name, as an expression that is free of all of them."""
    if not equations and not unknowns:
        return {}
    column = {unknown.name(): number for number, unknown in enumerate(unknowns)}
    entries = [
        (row, column[symbol.name()])
        for row, equation in enumerate(equations)
        for symbol in ca.symvar(equation.residual)
        if symbol.name() in column
    ]
    incidence = ca.Sparsity.triplet(len(equations), len(unknowns), [r for r, _ in entries], [c for _, c in entries])
    _, rows, columns, row_starts, column_starts, *_ = incidence.btf()
    blocks = [
        ([equations[r] for r in rows[row_starts[b] : row_starts[b + 1]]], columns[column_starts[b] : end])
        for b, end in enumerate(column_starts[1:])
    ]
    _refuse_implicit(flat, [(members, [unknowns[c].name() for c in numbers]) for members, numbers in blocks])

    solution: dict[str, ca.SX] = {}
    for (equation,), (number,) in blocks:
        unknown = unknowns[number]
        parts = linear_parts(equation.residual, unknown)
        if parts is None:
            flat.refuse(
                equation.node,
                f"an equation that is not linear in its unknown '{unknown.name()}'",
                f"Write it as {unknown.name()} = ..., or export the FMU with another tool, such as OpenModelica.",
            )
        slope, rest = parts
        solution[unknown.name()] = substitute(-rest / slope, solution)
    return solution


def _refuse_implicit(flat: FlatModel, blocks: list[tuple[list[Equation], list[str]]]) -> None:
    for members, names in blocks:
        if len(members) > len(names):
            flat.refuse(
                members[0].node,
                "an equation that constrains states or fixes a variable twice (a DAE of higher index)",
                "Give each state an equation for its der(), or export the FMU with another tool, such as OpenModelica.",
            )
    for members, names in blocks:
        if len(members) < len(names):
            flat.refuse([m.node for m in members], f"a model with too few equations for {listing(names)}", "Add one.")
        if len(members) > 1:
            places = sorted({flat.place(member.node) for member in members})
            flat.refuse(
                members[0].node,
                f"the algebraic loop in {listing(sorted(names))} (equations at {'; '.join(places[:6])})",
                "Break it with a state, such as a small lag or capacity, "
                "or export the FMU with another tool, such as OpenModelica.",
            )


def linear_parts(expression: ca.SX, unknown: ca.SX) -> tuple[ca.SX, ca.SX] | None:
    """(a, b) with expression = a * unknown + b, or None.

    This reads the expression's structure: a derivative would not see an unknown inside a condition or sign().
    """
    if not _contains(expression, unknown):
        return ca.SX(0), expression
    if expression.is_symbolic():
        return ca.SX(1), ca.SX(0)
    operation = expression.op()
    operands = [expression.dep(i) for i in range(expression.n_dep())]
    parts = [linear_parts(operand, unknown) for operand in operands]
    if parts[0] is None or parts[-1] is None:
        return None
    (a, b), (c, d) = parts[0], parts[-1]
    first_is_free, last_is_free = (not _contains(operand, unknown) for operand in (operands[0], operands[-1]))
    match operation:
        case ca.OP_ADD:
            return a + c, b + d
        case ca.OP_SUB:
            return a - c, b - d
        case ca.OP_NEG:
            return -a, -b
        case ca.OP_TWICE:
            return 2 * a, 2 * b
        case ca.OP_MUL if first_is_free:
            return b * c, b * d
        case ca.OP_MUL if last_is_free:
            return a * d, b * d
        case ca.OP_DIV if last_is_free:
            return a / d, b / d
        case ca.OP_IF_ELSE_ZERO if first_is_free:
            return ca.if_else(b, c, 0), ca.if_else(b, d, 0)
    return None


def _contains(expression: ca.SX, unknown: ca.SX) -> bool:
    return any(symbol.name() == unknown.name() for symbol in ca.symvar(expression))

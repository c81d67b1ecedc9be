"""Absolute values, maxima and minima in an objective, stated exactly without their kinks.

A solver that follows derivatives stalls at a kink, and the optimum usually lies on one. But max(a, b) is a + s for the
least s with s >= 0 and s >= b - a, which is smooth, and which is what a slack of a soft constraint already is.
"""

import casadi as ca

_MOST_PIECES = 16


def pieces(value: ca.SX, sign: int = 1) -> list[ca.SX]:
    """Expressions whose largest is sign * value, with as few kinks of their own as can be."""
    op, parts = _parts(value)
    if op == ca.OP_FABS and sign > 0:
        found = pieces(parts[0]) + pieces(parts[0], -1)
    elif op == (ca.OP_FMAX if sign > 0 else ca.OP_FMIN):
        found = pieces(parts[0], sign) + pieces(parts[1], sign)
    elif op in (ca.OP_ADD, ca.OP_SUB):
        others = pieces(parts[1], sign if op == ca.OP_ADD else -sign)
        found = [one + other for one in pieces(parts[0], sign) for other in others]
    elif (scaled := _as_product(value, None)) and float(scaled[0]):
        factor = float(scaled[0])
        found = [abs(factor) * piece for piece in pieces(scaled[1], sign if factor > 0 else -sign)]
    else:
        found = []
    return found if 1 < len(found) <= _MOST_PIECES else [sign * value]


def without_kinks(cost: ca.SX, variables: ca.SX) -> tuple[ca.SX, list[list[ca.SX]]]:
    """A rest and some groups of expressions: the cost is the rest, plus the largest of 0 and each group."""
    rest, groups, waiting = ca.SX(0), [], [(ca.SX(1), cost)]
    while waiting:
        factor, value = waiting.pop()
        op, parts = _parts(value)
        if not ca.depends_on(value, variables):
            rest += factor * value
        elif op in (ca.OP_ADD, ca.OP_SUB):
            waiting += [(factor, parts[0]), (factor if op == ca.OP_ADD else -factor, parts[1])]
        elif scaled := _as_product(value, variables):
            waiting.append((factor * scaled[0], scaled[1]))
        elif op in (ca.OP_FABS, ca.OP_FMAX, ca.OP_FMIN):
            # A factor such as a price may have either sign. Only the part that makes the kink convex needs the slack.
            sign = -1 if op == ca.OP_FMIN else 1
            convex, (first, *others) = ca.fmax(sign * factor, 0), pieces(value, sign)
            rest += convex * first + sign * ca.fmin(sign * factor, 0) * value
            if others and not convex.is_zero():
                groups.append([convex * (other - first) for other in others])
        else:
            rest += factor * value
    return (rest, groups) if groups else (cost, [])


def _parts(value: ca.SX) -> tuple[int, list[ca.SX]]:
    if not value.nnz() or value.is_leaf():
        return ca.OP_CONST, []
    return value.op(), [value.dep(index) for index in range(value.n_dep())]


def _as_product(value: ca.SX, variables: ca.SX | None) -> tuple[ca.SX, ca.SX] | None:
    """A factor that does not depend on `variables` (for None, a number), and the rest."""

    def is_fixed(part: ca.SX) -> bool:
        return bool(part.is_constant() if variables is None else not ca.depends_on(part, variables))

    op, parts = _parts(value)
    if op in (ca.OP_NEG, ca.OP_TWICE):
        return ca.SX(-1 if op == ca.OP_NEG else 2), parts[0]
    if op in (ca.OP_MUL, ca.OP_DIV) and is_fixed(parts[1]):
        return (parts[1] if op == ca.OP_MUL else 1 / parts[1]), parts[0]
    return (parts[0], parts[1]) if op == ca.OP_MUL and is_fixed(parts[0]) else None

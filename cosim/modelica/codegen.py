"""The C that `runtime/` needs of a model: its functions, from CasADi, and a header of sizes and tables."""

import re
from collections.abc import Iterable

import casadi as ca

from cosim.modelica.layout import Layout, column

# C's fmin and fmax return the other operand of a NaN, which would hide max(0, sqrt(-1)).
_STRICT_MIN_MAX = """#include <math.h>
#undef fmin
#undef fmax
#define fmin(x, y) ((x) < (y) || (x) != (x) ? (x) : (y))
#define fmax(x, y) ((x) > (y) || (x) != (x) ? (x) : (y))
"""


def model_sources(layout: Layout, guid: str) -> dict[str, str]:
    """The texts of model.c and model.h."""
    ode, time = layout.ode, layout.ode.variables.time
    expressions = {
        "derivatives": ode.derivatives,
        "initial_states": ode.initial_states,
        "outputs": [value for _, value in layout.outputs],
        "others": [value for _, value in layout.others],
        "assertions": [condition for condition, _ in ode.assertions],
    }
    # What depends on parameters alone, such as a logarithm of two radii, is computed once and not at every call.
    stacked, symbols, values = ca.extract_parametric(
        ca.cse(column([item for group in expressions.values() for item in group])), layout.p
    )
    results, start = {}, 0
    for name, group in expressions.items():
        results[name] = [column([stacked[start + i] for i in range(len(group))])]
        start += len(group)

    (derivatives,) = results["derivatives"]
    jacobian = ca.jacobian(derivatives, layout.x)
    order, pattern = _factorisation_pattern(jacobian.sparsity())
    # CasADi stores by columns and the solver by rows, hence the transpose.
    rows = ca.project(jacobian[order, order].T, pattern) if order else jacobian
    results["jacobian"] = ca.cse([rows, ca.densify(ca.jacobian(derivatives, time))])

    generator = ca.CodeGenerator("model.c", {"with_export": False})
    arguments = [time, layout.x, layout.u, layout.p, column(symbols)]
    functions = [ca.Function(f"model_{name}", arguments, outputs) for name, outputs in results.items()]
    functions.append(ca.Function("model_precompute", [time, layout.x, layout.u, layout.p], [column(values)]))
    for function in functions:
        generator.add(function)

    sizes = {
        "N_STATES": len(ode.states),
        "N_INPUTS": len(layout.inputs),
        "N_PARAMETERS": len(layout.parameters),
        "N_OUTPUTS": len(layout.outputs),
        "N_OTHERS": len(layout.others),
        "N_PRECOMPUTED": len(symbols),
        "N_ASSERTIONS": len(ode.assertions),
        "N_NONZEROS": pattern.nnz(),
        "N_WORK": max(function.sz_w() for function in functions),
    }
    tunable = tunable_parameters(layout)
    header = [
        f"#define GUID {_c_string(guid)}",
        *(f"#define {name} {size}" for name, size in sizes.items()),
        _table("double", "DEFAULTS", map(_c_number, layout.input_defaults + layout.parameter_defaults)),
        _table("char", "TUNABLE", (int(parameter.name in tunable) for parameter in layout.parameters)),
        _table("double", "NOMINALS", (_c_number(layout.nominal(state)) for state in ode.states)),
        _table("char *const", "ASSERTION_MESSAGES", (_c_string(message) for _, message in ode.assertions)),
        _table("int", "ORDER", order),
        _table("int", "ROW_START", pattern.colind()),
        _table("int", "COLUMN", pattern.row()),
        _table("int", "DIAGONAL", (pattern.get_nz(i, i) for i in range(len(order)))),
    ]
    return {"model.c": _STRICT_MIN_MAX + _without_null_checks(generator.dump()), "model.h": "\n".join(header) + "\n"}


def _without_null_checks(code: str) -> str:
    """The runtime passes every array. CasADi's test at each element more than doubles the time to compile."""
    return re.sub(r"arg\[\d+\]\? (arg\[\d+\]\[\d+\]) : 0|if \(res\[\d+\]!=0\) ", lambda match: match[1] or "", code)


def tunable_parameters(layout: Layout) -> set[str]:
    """Those that may change during a run. A change of one that only gives a start value would have no effect."""
    acting = column([*layout.ode.derivatives, *(value for _, value in layout.outputs)])
    return {symbol.name() for symbol in ca.symvar(acting)} & {parameter.name for parameter in layout.parameters}


def _factorisation_pattern(jacobian: ca.Sparsity) -> tuple[list[int], ca.Sparsity]:
    """An order of the states that keeps an LU factorisation sparse, and the entries that it fills."""
    size = jacobian.size1()
    if size == 0:
        return [], jacobian
    diagonal = ca.Sparsity.diag(size)
    triangle, order = (jacobian + jacobian.T + diagonal).ldl(True)
    return list(order), triangle + triangle.T + diagonal


def _table(kind: str, name: str, items: Iterable[object]) -> str:
    # The spare zero is there because C has no empty arrays.
    return f"static const {kind} {name}[] = {{{', '.join(map(str, [*items, 0]))}}};"


def _c_number(value: float) -> str:
    return repr(value).replace("inf", "INFINITY").replace("nan", "NAN")


def _c_string(text: str) -> str:
    """A literal in which nothing of `text` can act as code."""
    return '"' + "".join(chr(b) if chr(b).isalnum() and b < 128 else f"\\{b:03o}" for b in text.encode()) + '"'

"""CasADi expressions, and tables, as C.

CasADi's own generator writes one function however long, and a C compiler's time grows much faster than that length.
"""

import math
from collections.abc import Iterable, Mapping, Sequence

import casadi as ca

from cosim.modelica.translating.symbols import column

_PART = 1500
"""The operations in one C function."""
_FORMS = {
    **{getattr(ca, f"OP_{name.upper()}"): f"{name}({{}})" for name in ("sqrt", "exp", "log", "fabs", "floor", "ceil")},
    **{getattr(ca, f"OP_{name.upper()}"): f"{name}({{}})" for name in ("sin", "cos", "tan", "asin", "acos", "atan")},
    **{getattr(ca, f"OP_{name.upper()}"): f"{name}({{}})" for name in ("sinh", "cosh", "tanh", "log1p", "expm1")},
    **{ca.OP_ADD: "{} + {}", ca.OP_SUB: "{} - {}", ca.OP_MUL: "{} * {}", ca.OP_DIV: "{} / {}", ca.OP_NEG: "-{}"},
    **{ca.OP_SQ: "{0} * {0}", ca.OP_TWICE: "2 * {}", ca.OP_INV: "1 / {}", ca.OP_ASSIGN: "{}"},
    **{ca.OP_POW: "pow({}, {})", ca.OP_CONSTPOW: "pow({}, {})", ca.OP_ATAN2: "atan2({}, {})"},
    **{ca.OP_LT: "{} < {}", ca.OP_LE: "{} <= {}", ca.OP_EQ: "{} == {}", ca.OP_NE: "{} != {}"},
    **{ca.OP_NOT: "!{}", ca.OP_AND: "{} && {}", ca.OP_OR: "{} || {}", ca.OP_IF_ELSE_ZERO: "{} ? {} : 0"},
    ca.OP_SIGN: "{0} < 0 ? -1 : {0} > 0 ? 1 : {0}",
    ca.OP_HYPOT: "hypot({}, {})",
    # C's fmin and fmax return the other operand of a NaN, which would hide max(0, sqrt(-1)).
    ca.OP_FMIN: "{0} < {1} || {0} != {0} ? {0} : {1}",
    ca.OP_FMAX: "{0} > {1} || {0} != {0} ? {0} : {1}",
}
_PARAMETERS = "double t, const double *restrict x, const double *restrict v, double *restrict w, double *restrict r"


def c_function(name: str, results: Sequence[ca.SX], places: Mapping[str, str]) -> tuple[str, int]:
    """A function that puts `results` into r, and the room that it needs in w. `places` has the C of each symbol."""
    stacked = column(results)
    symbols = ca.symvar(stacked)
    tape = ca.Function("tape", [column(symbols)], [stacked])
    parts: list[list[str]] = [[]]
    operands: dict[int, tuple[str, int | None]] = {}  # for each of CasADi's registers: its C, and the part that has it
    passed_on: dict[str, str] = {}

    def read(register: int) -> str:
        text, part = operands[register]
        if part is None or part == len(parts) - 1:
            return text
        if text not in passed_on:
            passed_on[text] = f"w[{len(passed_on)}]"
            parts[part].append(f"{passed_on[text]} = {text};")
        return passed_on[text]

    for step in range(tape.n_instructions()):
        operation, inputs, outputs = (
            tape.instruction_id(step),
            tape.instruction_input(step),
            tape.instruction_output(step),
        )
        if operation == ca.OP_INPUT:
            operands[outputs[0]] = places[symbols[inputs[1]].name()], None
        elif operation == ca.OP_CONST:
            operands[outputs[0]] = f"({c_number(tape.instruction_constant(step))})", None
        elif operation == ca.OP_OUTPUT:
            parts[-1].append(f"r[{outputs[1]}] = {read(inputs[0])};")
        else:
            parts[-1].append(f"double a{step} = {_FORMS[operation].format(*map(read, inputs))};")
            operands[outputs[0]] = f"a{step}", len(parts) - 1
        if len(parts[-1]) >= _PART:
            parts.append([])
    if len(parts) == 1:
        return f"void {name}({_PARAMETERS}) {{\n" + "\n".join(parts[0]) + "\n}\n", 0
    texts = [f"void {name}_{n}({_PARAMETERS}) {{\n" + "\n".join(lines) + "\n}\n" for n, lines in enumerate(parts)]
    calls = "\n".join(f"{name}_{number}(t, x, v, w, r);" for number in range(len(parts)))
    return "".join(
        f"__attribute__((noinline)) {text}" for text in texts
    ) + f"void {name}({_PARAMETERS}) {{\n{calls}\n}}\n", len(passed_on)


def c_table(kind: str, name: str, items: Iterable[object]) -> str:
    # The spare element is there because C has no empty arrays.
    return f"static const {kind} {name}[] = {{{', '.join(map(str, [*items, '{0}' if kind.istitle() else 0]))}}};"


def c_number(value: float) -> str:
    return repr(float(value)) if math.isfinite(value) else repr(value).replace("inf", "INFINITY").replace("nan", "NAN")


def c_string(text: str) -> str:
    """A literal in which nothing of `text` can act as code."""
    return '"' + "".join(chr(b) if chr(b).isalnum() and b < 128 else f"\\{b:03o}" for b in text.encode()) + '"'

"""The C that `runtime/` needs of a model: its functions, and a header of sizes and tables. See `instance.h`."""

import itertools
from collections.abc import Mapping, Sequence

import casadi as ca

from cosim.modelica.exporting.c_text import c_function, c_number, c_string, c_table
from cosim.modelica.exporting.layout import Layout
from cosim.modelica.solving.sorting import Loop
from cosim.modelica.translating.symbols import Pace, column
from cosim.support.errors import listing

FREQUENT, RARE = "frequent.c", "rare.c"
"""The code that each step of the solver runs, and that which is not worth the time to optimise."""


class ModelCode:
    def __init__(self, layout: Layout, guid: str) -> None:
        self._layout, self._system = layout, layout.system
        self._frequent: dict[str, list[ca.SX]] = {}
        self._rare: dict[str, list[ca.SX]] = {}
        self._sizes: dict[str, int] = {}
        self._tables = [f"#define GUID {c_string(guid)}"]
        self._add_values()
        self._add_start()
        self._add_events()
        self._add_jacobian()

    def files(self) -> dict[str, str]:
        layout, symbols = self._layout, self._system.variables.symbols
        # What changes only at events, such as a logarithm of two radii, is computed then and not at every call.
        held = column(symbols.all[name] for name in layout.slots if symbols.pace[name] <= Pace.HELD)
        stacked, names, values = ca.extract_parametric(ca.cse(column(itertools.chain(*self._frequent.values()))), held)
        rows = iter(ca.vertsplit(ca.densify(stacked)) if stacked.numel() else [])
        frequent = {name: list(itertools.islice(rows, len(group))) for name, group in self._frequent.items()}
        rare = {**self._rare, "precompute": list(values)}

        first = self._sizes["N_VALUES"]
        places = {name: f"{'x' if slot < len(layout.states) else 'v'}[{slot}]" for name, slot in layout.slots.items()}
        places |= {"time": "t"} | {symbol.name(): f"v[{slot}]" for slot, symbol in enumerate(names, first)}
        code = {name: c_function(f"model_{name}", results, places) for name, results in (frequent | rare).items()}
        sizes = self._sizes | {
            "N_PRECOMPUTED": len(names),
            "N_WORK": max(room for _, room in code.values()),
            "N_RESULTS": max(map(len, (frequent | rare).values())),
        }
        header = [f"#define {name} {size}" for name, size in sizes.items()]
        header += [f"ModelFunction model_{name};" for name in code]
        return {
            "model.h": "\n".join(header + self._tables) + "\n",
            **{
                file: "#include <math.h>\n" + "".join(code[name][0] for name in group)
                for file, group in ((FREQUENT, frequent), (RARE, rare))
            },
        }

    def _add_values(self) -> None:
        layout, variables, dynamics = self._layout, self._system.variables, self._system.dynamics
        self._frequent["derivatives"] = dynamics.derivatives
        self._frequent["outputs"] = [value for _, value in layout.outputs]
        self._frequent["assertions"] = [a.holds for a in (*dynamics.assertions, *self._system.start.assertions)]
        self._rare["others"] = [value for _, value in layout.others]
        self._add_loops("LOOPS", dynamics.solution.loops, self._frequent)

        first_output = layout.first_derivative + len(layout.states)
        count = first_output + len(layout.outputs) + len(layout.others)
        self._sizes |= {
            "N_STATES": len(layout.states),
            "N_GIVEN": len(layout.defaults),
            "DERIVATIVES": layout.first_derivative,
            "OUTPUTS": first_output,
            "OTHERS": first_output + len(layout.outputs),
            "N_VALUES": count,
            "INITIAL": layout.slots[variables.events.initial.name()],
        }
        # For each reference: where a value that is set goes, and whether that may happen during the run.
        access, tunable = ["{0}"] * count, layout.tunable_parameters()
        for variable in variables.of_kind("input", "parameter"):
            kind = "SIGNAL" if variable.kind == "input" and variable.type == "Real" else "TUNABLE"
            kind = kind if variable.kind == "input" or variable.name in tunable else "BEFORE_THE_RUN"
            access[layout.slots[variable.name]] = f"{{{kind}, {layout.slots[variable.name]}}}"
        for name, holder in self._system.start.settable.items():
            access[layout.references[name]] = f"{{BEFORE_THE_RUN, {layout.slots[holder.name()]}}}"
        assertions = [*dynamics.assertions, *self._system.start.assertions]
        self._sizes["N_ASSERTIONS"] = len(assertions)
        self._tables += [
            c_table("Access", "ACCESS", access),
            c_table("double", "DEFAULTS", map(c_number, layout.defaults.values())),
            c_table("double", "NOMINALS", (c_number(layout.state_nominal(state)) for state in layout.states)),
            c_table("Assertion", "ASSERTIONS", (f"{{{c_string(a.message)}, {a.ends_the_run:d}}}" for a in assertions)),
        ]

    def _add_start(self) -> None:
        layout, start = self._layout, self._system.start
        symbols = self._system.variables.symbols
        guesses = {name: start.guess(name) for name in layout.slots if name not in layout.defaults}
        known = {name: guess for name, guess in guesses.items() if symbols.pace_of(guess) <= Pace.INITIAL}
        self._add_assignments("guesses", known | {self._system.variables.events.initial.name(): ca.SX(1)})
        self._add_loops("START_LOOPS", start.solution.loops, self._rare)
        self._add_assignments("start_values", {name: start.value(name) for name in start.unknowns})
        self._add_assignments("start_updates", start.updates)

    def _add_events(self) -> None:
        variables, dynamics = self._system.variables, self._system.dynamics
        previous = variables.events.previous
        resets: dict[str, ca.SX] = {}
        for state, active, value in dynamics.resets:
            resets[state.name()] = ca.if_else(active, value, resets.get(state.name(), state))
        self._add_assignments("resets", resets)
        self._add_assignments("updates", dynamics.updates)
        self._add_assignments(
            "previous", {p.name(): dynamics.solved(variables.symbols.all[n]) for n, p in previous.items()}
        )
        self._frequent["switches"] = [switch.value for switch in dynamics.switches]
        self._frequent["margins"] = [switch.margin for switch in dynamics.switches]
        self._frequent["delay_sources"] = [delay.source for delay in dynamics.delays]
        self._rare["delay_durations"] = [delay.duration for delay in dynamics.delays]
        self._rare["event_times"] = dynamics.event_times
        self._sizes |= {
            "N_SWITCHES": len(dynamics.switches),
            "N_DISCRETES": len(dynamics.updates) + len(self._system.start.updates) + len(previous),
            "N_DELAYS": len(dynamics.delays),
            "N_EVENT_TIMES": len(dynamics.event_times),
        }
        slots, flat = self._layout.slots, variables.flat
        self._tables += [
            c_table("int", "MEMORIES", (slots[switch.memory.name()] for switch in dynamics.switches)),
            c_table("char *const", "CONDITIONS", (c_string(flat.quote(switch.node)) for switch in dynamics.switches)),
            c_table("int", "DELAYED", (slots[delay.output.name()] for delay in dynamics.delays)),
        ]

    def _add_assignments(self, name: str, values: Mapping[str, ca.SX]) -> None:
        self._rare[name] = list(values.values())
        self._tables += [
            c_table("int", f"{name}_slots", (self._layout.slots[symbol] for symbol in values)),
            f"static const Assignments {name.upper()} = {{model_{name}, {len(values)}, {name}_slots}};",
        ]

    def _add_loops(self, table: str, loops: Sequence[Loop], functions: dict[str, list[ca.SX]]) -> None:
        """The loops of one stage are solved as one system."""
        entries = []
        for stage in sorted({loop.stage for loop in loops}):
            name, members = f"{table.lower()}_{stage}", [loop for loop in loops if loop.stage == stage]
            unknowns = [unknown for loop in members for unknown in loop.unknowns]
            residuals = [residual for loop in members for residual in loop.residuals]
            jacobian = ca.jacobian(column(residuals), column(unknowns))
            functions[name] = [*residuals, *jacobian.nonzeros()]
            rows, columns = jacobian.sparsity().get_triplet()
            names = [unknown.name() for unknown in unknowns]
            self._tables += [
                c_table("int", f"{name}_slots", (self._layout.slots[unknown] for unknown in names)),
                c_table("double", f"{name}_nominals", (c_number(self._layout.nominal(unknown)) for unknown in names)),
                c_table("int", f"{name}_entries", (i * len(names) + j for i, j in zip(rows, columns, strict=True))),
            ]
            label = c_string(
                f"{listing(names, 6)} ({self._system.variables.flat.short_place(members[0].equations[0].node)})"
            )
            entries.append(
                f"{{model_{name}, {len(names)}, {len(rows)}, {name}_slots, {name}_entries, {name}_nominals, {label}}}"
            )
            self._sizes["LARGEST_LOOP"] = max(self._sizes.get("LARGEST_LOOP", 0), len(names))
        self._sizes.setdefault("LARGEST_LOOP", 0)
        self._sizes[f"N_{table}"] = len(entries)
        self._tables.append(c_table("Loop", table, entries))

    def _add_jacobian(self) -> None:
        """Exact, unless the derivatives go through a loop or a delay. Then the solver takes differences."""
        layout, dynamics = self._layout, self._system.dynamics
        derivatives, size = column(dynamics.derivatives), len(layout.states)
        implicit = [z for loop in dynamics.solution.loops for z in loop.unknowns] + [d.output for d in dynamics.delays]
        is_exact = not implicit or not ca.depends_on(derivatives, column(implicit))
        if is_exact:
            jacobian = ca.jacobian(derivatives, column(state.value for state in layout.states))
            sparsity = jacobian.sparsity()
        else:
            needs = (map(layout.slots.get, layout.needs_between_events(value)) for value in dynamics.derivatives)
            entries = [(i, j) for i, slots in enumerate(needs) for j in slots if j is not None and j < size]
            sparsity = ca.Sparsity.triplet(size, size, [i for i, _ in entries], [j for _, j in entries])
        order, pattern = _factorisation_pattern(sparsity)
        self._frequent["jacobian"], colours = [], [0] * pattern.nnz()
        state_colours = [0] * size
        if is_exact and size:
            # CasADi stores by columns and the solver by rows, hence the transpose.
            drift = ca.densify(ca.jacobian(derivatives, self._system.variables.symbols.time))
            self._frequent["jacobian"] = [*ca.project(jacobian[order, order].T, pattern).nonzeros(), *drift.nonzeros()]
        elif size:
            for state, colour in zip(*sparsity.uni_coloring().get_triplet(), strict=True):
                state_colours[state] = colour + 1
            colours = [
                state_colours[order[j]] * sparsity.has_nz(order[i], order[j])
                for j, i in zip(*pattern.get_triplet(), strict=True)
            ]
        self._sizes |= {
            "N_NONZEROS": pattern.nnz(),
            "N_COLOURS": max(state_colours, default=0),
            "HAS_JACOBIAN": int(is_exact),
        }
        self._tables += [
            c_table("int", "ORDER", order),
            c_table("int", "ROW_START", pattern.colind()),
            c_table("int", "COLUMN", pattern.row()),
            c_table("int", "DIAGONAL", (pattern.get_nz(i, i) for i in range(size))),
            c_table("int", "STATE_COLOUR", state_colours),
            c_table("int", "ENTRY_COLOUR", colours),
        ]


def _factorisation_pattern(jacobian: ca.Sparsity) -> tuple[list[int], ca.Sparsity]:
    """An order of the states that keeps an LU factorisation sparse, and the entries that it fills."""
    size = jacobian.size1()
    if size == 0:
        return [], jacobian
    diagonal = ca.Sparsity.diag(size)
    triangle, order = (jacobian + jacobian.T + diagonal).ldl(True)
    return list(order), triangle + triangle.T + diagonal

"""All the equations of a model, as scalars."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import casadi as ca

from cosim.modelica.reading.nodes import Node, find, variant
from cosim.modelica.translating import arrays
from cosim.modelica.translating.algorithms import (
    Run,
    all_results,
    call_for_effect,
    check,
    flat_name,
    loop_scopes,
    when_branches,
)
from cosim.modelica.translating.arrays import Value
from cosim.modelica.translating.connections import check_connections
from cosim.modelica.translating.expressions import TRUE, Scope
from cosim.modelica.translating.redeclared import check_redeclared
from cosim.modelica.translating.symbols import Pace, substitute, symbols_in
from cosim.modelica.translating.variables import Variables


@dataclass(eq=False)
class Equation:
    left: ca.SX
    right: ca.SX
    node: Node
    is_at_events: bool = False
    """It is of a when clause, and gives the variable on its left."""

    @cached_property
    def residual(self) -> ca.SX:
        return self.left - self.right

    @cached_property
    def symbols(self) -> dict[str, ca.SX]:
        return symbols_in(self.residual)

    def with_values(self, values: dict[str, ca.SX]) -> "Equation":
        if values.keys().isdisjoint(self.symbols):
            return self
        return Equation(substitute(self.left, values), substitute(self.right, values), self.node, self.is_at_events)


@dataclass
class Dae:
    variables: Variables
    equations: list[Equation] = field(default_factory=list)
    initial: list[Equation] = field(default_factory=list)
    assigned_at_events: dict[str, Node] = field(default_factory=dict)
    """The variables of when clauses."""

    def __post_init__(self) -> None:
        variables, flat = self.variables, self.variables.flat
        self._translate, self._events = variables.translate, variables.events
        self._of_connections: list[Equation] = []
        if kept := [item for name in ("when_chains", "algorithms", "initial_algorithms") for item in flat.tree[name]]:
            flat.refuse(kept, "inStream or connect in a when clause", "Give its value to a variable outside.")
        if graph := flat.tree["branches"] or flat.tree["definite_roots"]:
            flat.refuse(graph, "an overconstrained connection graph")
        for variable in variables.all:
            is_open = variables.is_open_parameter(variable.declaration)
            is_unknown = variable.kind in ("output", "local") or is_open
            if is_unknown and (binding := variables.attribute(variable, "binding")) is not None:
                equation = Equation(variable.value, binding, variable.declaration)
                (self.initial if is_open else self.equations).append(equation)
        at_start = Scope(event_free=True, guard=self._events.initial)
        for prefix, scope, found in (("", Scope(), self.equations), ("initial_", at_start, self.initial)):
            found += self._from_rumoca(prefix, scope)
            for assertion in flat.tree[f"{prefix}assert_equations"]:
                check(
                    self._translate, assertion, replace(scope, owner=next(find(assertion["origin"], "component"), ""))
                )
        check_connections(variables, ((equation.left, equation.right) for equation in self._of_connections))
        check_redeclared(variables)
        for section, owner, statements in flat.withheld_code():
            is_initial = bool(section and section.is_initial)
            scope = replace(at_start if is_initial else Scope(), owner=owner)
            read = self._algorithm if section and section.is_algorithm else self._block
            (self.initial if is_initial else self.equations).extend(read(statements, scope))
        self._hold_when_variables()

    def _hold_when_variables(self) -> None:
        symbols = self.variables.symbols
        symbols.pace.update(dict.fromkeys(self.assigned_at_events, Pace.HELD))
        rates = {
            symbols.derivatives.pop(name): ca.SX(0) for name in self.assigned_at_events if name in symbols.derivatives
        }
        self.equations = [equation.with_values(rates) for equation in self.equations]

    def _from_rumoca(self, prefix: str, outer: Scope) -> Iterator[Equation]:
        flat = self.variables.flat
        written = flat.tree[f"{prefix}equations"]
        residuals = [(equation["residual"], outer, equation) for equation in written]
        for loop in flat.tree[f"{prefix}structured_equations"]:
            # Rumoca may write out only a loop's first rows and fill the rest with der(x) = 0. The template is true.
            if not loop["interiors_materialized"]:
                first = loop["first_equation_index"]
                rows = list(self._unrolled(loop, written[first], outer))
                residuals[first : first + len(rows)] = rows
        for residual, scope, node in residuals:
            if not flat.is_spare(node):
                sides = residual.get("Binary", {})
                left, right = (sides["lhs"], sides["rhs"]) if sides.get("op") == "Sub" else (residual, None)
                equations = list(self._equate(left, right, {"span": node["span"]}, scope))
                self._of_connections += equations if "Connection" in node["origin"] else []
                yield from equations

    def _unrolled(self, loop: Node, first: Node, outer: Scope) -> Iterator[tuple[Node, Scope, Node]]:
        body = (loop.get("template") or {}).get("body", [])
        if len(body) != loop["equations_per_point"]:
            self.variables.flat.refuse(first, "this for loop", "Put each of its equations in a loop of its own.")
        binders = loop["domain"]["binders"]
        ranges = (range(b["lower"], b["upper"] + (1 if b["step"] > 0 else -1), b["step"]) for b in binders)
        for point in itertools.product(*ranges):
            scope = outer.with_names({b["display_name"]: ca.SX(index) for b, index in zip(binders, point, strict=True)})
            yield from ((residual, scope, first) for residual in body)

    def _equate(self, left: Node, right: Node | None, place: Node, scope: Scope) -> Iterator[Equation]:
        translate = self._translate
        pairs: list[tuple[Value, Value]]
        if right and "Tuple" in left:
            results = zip(left["Tuple"]["elements"], all_results(translate, right, scope), strict=False)
            pairs = [(translate(target, scope), value) for target, value in results if target and "Empty" not in target]
        else:
            value = translate(left, scope)
            pairs = [(value, translate(right, scope) if right else arrays.elementwise(lambda _: ca.SX(0), value))]
        for one, other in pairs:
            lefts, rights = arrays.scalars(one), arrays.scalars(other)
            if not all(isinstance(side, ca.SX) for side in (*lefts, *rights)):
                self.variables.flat.refuse(place, "an equation between strings or arrays of records")
            if len(rights) == 1 and not arrays.shape(other) and rights[0].is_zero():  # as in a sum of flows
                rights *= len(lefts)
            if len(lefts) != len(rights) or (lefts and arrays.shape(other) not in ((), arrays.shape(one))):
                self.variables.flat.refuse(place, "an equation between arrays of different sizes", "Compare its sides.")
            yield from (Equation(a, b, place) for a, b in zip(lefts, rights, strict=True))

    def _block(self, statements: list[Node], scope: Scope) -> list[Equation]:
        found: list[Equation] = []
        for kind, body in map(variant, statements):
            place = {"span": body["span"]}
            if kind == "Equation":
                found += self._equate(body["target"], body["value"], place, scope)
            elif kind == "For":
                for inner in loop_scopes(self._translate, body["indices"], scope):
                    found += self._block(body["equations"], inner)
            elif kind == "If":
                found += self._if(body["cond_blocks"], body["else_block"], place, scope)
            elif kind == "When":
                found += self._when(body["blocks"], place, scope)
            elif kind == "Call":
                call_for_effect(self._translate, body["value"], scope)
            else:
                self.variables.flat.refuse(place, f"this {kind.lower()} among equations")
        return found

    def _if(self, blocks: list[Node], otherwise: list[Node], place: Node, scope: Scope) -> list[Equation]:
        if not blocks:
            return self._block(otherwise, scope)
        condition = self.variables.symbols.freeze(self._translate(blocks[0]["cond"], scope))
        then = [] if condition.is_zero() else self._block(blocks[0]["stmts"], scope.under(condition))
        if condition.is_constant() and not condition.is_zero():
            return then
        others = self._if(blocks[1:], otherwise, place, scope.under(ca.logic_not(condition)))
        return others if condition.is_zero() else self._merged(condition, then, others, place)

    def _merged(self, condition: ca.SX, then: list[Equation], others: list[Equation], place: Node) -> list[Equation]:
        """One equation of each branch makes a pair, the two with the same left side if there are such."""
        if len(then) != len(others):
            self.variables.flat.refuse(place, "branches with different numbers of equations", "Give each the same.")
        merged, unpaired, others = [], [], list(others)
        for one in then:
            if other := next((other for other in others if ca.is_equal(one.left, other.left)), None):
                others.remove(other)
                merged.append(Equation(one.left, arrays.choose(condition, one.right, other.right), one.node))
            else:
                unpaired.append(one)
        pairs = zip(unpaired, others, strict=True)
        return merged + [Equation(ca.if_else(condition, a.residual, b.residual), ca.SX(0), a.node) for a, b in pairs]

    def _when(self, blocks: list[Node], place: Node, scope: Scope) -> list[Equation]:
        values: dict[str, Equation] = {}
        for active, statements in reversed(list(when_branches(self._translate, blocks, scope))):
            for equation in self._block(statements, replace(scope.under(active), event_free=True)):
                if not equation.left.is_symbolic():
                    self.variables.flat.refuse(
                        equation.node, "this equation in a when clause", "Write it as name = value."
                    )
                name = equation.left.name()
                otherwise = values[name].right if name in values else self._events.pre(equation.left)
                values[name] = Equation(
                    equation.left, arrays.choose(active, equation.right, otherwise), equation.node, True
                )
        self.assigned_at_events |= dict.fromkeys(values, place)
        return list(values.values())

    def _algorithm(self, statements: list[Node], scope: Scope) -> list[Equation]:
        """An equation for each variable that it assigns to. Those start from their last or their start values."""
        variables, written, places = self.variables, dict[str, Value](), dict[str, Node]()
        for name, place, is_in_when in self._targets(statements, scope, False):
            places.setdefault(name, place)
            for symbol in arrays.scalars(variables.value(name)) if is_in_when else ():
                self.assigned_at_events[symbol.name()] = place

        def first_value(symbol: ca.SX) -> ca.SX:
            is_held = symbol.name() in self.assigned_at_events or variables.symbols.pace[symbol.name()] == Pace.HELD
            is_initial = scope.guard is not TRUE
            return (
                self._events.pre(symbol)
                if is_held and not is_initial
                else variables.start(variables.by_name[symbol.name()])
            )

        for name in places:
            if not all(symbol.is_symbolic() for symbol in arrays.scalars(variables.value(name))):
                variables.flat.refuse(
                    places[name], f"an assignment to the parameter '{name}'", "Declare it with fixed=false."
                )
            written[name] = arrays.elementwise(first_value, variables.value(name))
        Run(self._translate, {}, written).block(statements, scope, TRUE)
        return [
            Equation(symbol, value, place, symbol.name() in self.assigned_at_events)
            for name, place in places.items()
            for symbol, value in zip(arrays.scalars(variables.value(name)), arrays.scalars(written[name]), strict=True)
        ]

    def _targets(self, statements: list[Node], scope: Scope, is_in_when: bool) -> Iterator[tuple[str, Node, bool]]:
        for kind, body in map(variant, statements):
            if kind == "Assignment":
                for target in filter(None, body["target"].get("Tuple", {}).get("elements", [body["target"]])):
                    name = flat_name(self._translate, target["Flat"]["parts"], scope) if "Flat" in target else ""
                    if not name or isinstance(self.variables.value(name), dict | None):
                        self.variables.flat.refuse(target, "an assignment to something that is no plain variable")
                    yield name, {"span": body["span"]}, is_in_when
            for inner in loop_scopes(self._translate, body["indices"], scope) if kind == "For" else [scope]:
                blocks = [body, *body.get("cond_blocks", []), *body.get("blocks", [])]
                nested = [
                    s for block in blocks for key in ("stmts", "equations", "else_block") for s in block.get(key, [])
                ]
                yield from self._targets(nested, inner, is_in_when or kind == "When")

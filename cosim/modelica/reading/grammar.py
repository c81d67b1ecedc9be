"""Modelica's expressions, statements and equations as nodes. What a name means is left to a subclass."""

from collections.abc import Callable, Sequence
from typing import Any

from cosim.modelica.reading.instances import refuse
from cosim.modelica.reading.nodes import Node
from cosim.modelica.reading.tokens import Cursor, Token

Arguments = tuple[list[Node], dict[str, Node]]
"""By position, and by name."""

_RELATIONS = {"<": "Lt", "<=": "Le", ">": "Gt", ">=": "Ge", "==": "Eq", "<>": "Neq"}
_SUMS = {"+": "Add", "-": "Sub", ".+": "AddElem", ".-": "SubElem"}
_PRODUCTS = {"*": "Mul", "/": "Div", ".*": "MulElem", "./": "DivElem"}
_POWERS = {"^": "Exp", ".^": "ExpElem"}


class Grammar:
    def __init__(self, tokens: Sequence[Token]) -> None:
        self.cursor = Cursor(tokens)
        self.indices: list[str] = []
        """Of the loops around the cursor."""

    def reference(self, start: Token, parts: list[Node]) -> Node:
        """`parts` have an `ident` and its `subs`."""
        raise NotImplementedError

    def call(self, start: Token, name: list[str], arguments: Arguments) -> Node:
        raise NotImplementedError

    def node(self, kind: str, start: Token, /, **body: object) -> Node:
        last = self.cursor.tokens[self.cursor.position - 1]
        return {kind: {**body, "span": {"source": str(start.file), "start": start.start, "end": last.end}}}

    def statements(self) -> list[Node]:
        """Or equations, up to the end of their branch."""
        found = []
        while self.cursor.peek() not in ("", "end", "else", "elseif", "elsewhen"):
            found.append(self._statement())
            self.cursor.until(";")
            self.cursor.take(";")
        return found

    def _statement(self) -> Node:
        cursor, start = self.cursor, self._next()
        if cursor.accept("if"):
            blocks = self._blocks("then", "elseif")
            otherwise = self.statements() if cursor.accept("else") else []
            return self.node("If", start, cond_blocks=blocks, else_block=otherwise)
        if cursor.accept("when"):
            return self.node("When", start, blocks=self._blocks("then", "elsewhen"))
        if cursor.accept("while"):
            return self.node("While", start, **self._blocks("loop", "")[0])
        if cursor.accept("for"):
            indices = self._loop_indices()
            cursor.take("loop")
            self.indices += [index["ident"] for index in indices]
            body = self.statements()
            del self.indices[-len(indices) :]
            return self.node("For", start, indices=indices, equations=body)
        if cursor.accept("return", "break"):
            return self.node(start.text.title(), start)
        left = self._range()
        if cursor.accept("=", ":="):
            kind = "Equation" if cursor.tokens[cursor.position - 1].text == "=" else "Assignment"
            return self.node(kind, start, target=left, value=self.expression())
        return self.node("Call", start, value=left)

    def _blocks(self, opening: str, another: str) -> list[Node]:
        blocks: list[Node] = []
        while not blocks or (another and self.cursor.accept(another)):
            condition = self.expression()
            self.cursor.take(opening)
            blocks.append({"cond": condition, "stmts": self.statements()})
        return blocks

    def _loop_indices(self) -> list[Node]:
        indices: list[Node] = []
        while not indices or self.cursor.accept(","):
            name = self.cursor.take()
            if not self.cursor.accept("in"):
                refuse(name, "a loop without a range", f"Write it like for {name.text} in 1:n")
            indices.append({"ident": name.text, "range": self.expression()})
            self.indices.append(name.text)
        del self.indices[-len(indices) :]
        return indices

    def _next(self) -> Token:
        token = self.cursor.take()
        self.cursor.position -= 1
        return token

    def expression(self) -> Node:
        cursor, start = self.cursor, self._next()
        if not cursor.accept("if"):
            return self._range()
        branches: list[list[Node]] = []
        while not branches or cursor.accept("elseif"):
            condition = self.expression()
            cursor.take("then")
            branches.append([condition, self.expression()])
        cursor.take("else")
        return self.node("If", start, branches=branches, else_branch=self.expression())

    def _range(self) -> Node:
        start, parts = self._next(), [self._disjunction()]
        while self.cursor.accept(":"):
            parts.append(self._disjunction())
        if len(parts) == 1:
            return parts[0]
        return self.node("Range", start, start=parts[0], end=parts[-1], step=parts[1] if len(parts) > 2 else None)

    def _chain(self, operators: dict[str, str], operand: Callable[[], Node]) -> Node:
        start, left = self._next(), operand()
        while operator := operators.get(self.cursor.peek()):
            self.cursor.take()
            left = self.node("Binary", start, op=operator, lhs=left, rhs=operand())
        return left

    def _disjunction(self) -> Node:
        return self._chain({"or": "Or"}, lambda: self._chain({"and": "And"}, self._negation))

    def _negation(self) -> Node:
        start = self._next()
        if self.cursor.accept("not"):
            return self.node("Unary", start, op="Not", rhs=self._negation())
        return self._chain(_RELATIONS, lambda: self._chain(_SUMS, self._signed))

    def _signed(self) -> Node:
        start = self._next()
        if self.cursor.accept(*_SUMS):
            return self.node("Unary", start, op="Minus" if "-" in start.text else "Plus", rhs=self._signed())
        return self._chain(_PRODUCTS, lambda: self._chain(_POWERS, self._primary))

    def _primary(self) -> Node:
        cursor = self.cursor
        start = cursor.take()
        if start.text[0].isdigit():
            return self.node("Literal", start, value={"Real": float(start.text)})
        if start.text == "." and cursor.peek().isdigit():
            return self.node("Literal", start, value={"Real": float("." + cursor.take().text)})
        if start.text[0] == '"':
            return self.node("Literal", start, value={"String": start.text[1:-1]})
        if start.text in ("true", "false"):
            return self.node("Literal", start, value={"Boolean": start.text == "true"})
        if start.text == "(":
            elements = self._list(")", lambda: None if cursor.peek() in (",", ")") else self.expression())
            inside = elements[0] if len(elements) == 1 else self.node("Tuple", start, elements=elements)
            subscripts = self._subscripts()
            return self.node("Index", start, base=inside, subscripts=subscripts) if subscripts else inside
        if start.text == "{":
            elements = self._list("}", self._element)
            is_built = len(elements) == 1 and "Iteration" in elements[0]
            return elements[0]["Iteration"] if is_built else self.node("Array", start, kind="Array", elements=elements)
        if start.text == "[":
            rows: list[Node] = []
            while not rows or cursor.accept(";"):
                rows.append(self.node("Array", start, kind="Horizontal", elements=self._list(None, self.expression)))
            cursor.take("]")
            return self.node("Array", start, kind="Vertical", elements=rows)
        cursor.position -= start.text != "."
        if not self._next().is_name:
            cursor.take("a name")
        parts: list[Node] = []
        while not parts or cursor.accept("."):
            parts.append({"ident": cursor.take().text, "subs": self._subscripts()})
        if cursor.accept("("):
            return self.call(start, [part["ident"] for part in parts], self._arguments())
        return self.reference(start, parts)

    def _list(self, closing: str | None, item: Callable[[], Any]) -> list[Any]:
        items: list[Any] = []
        while (not items and self.cursor.peek() != closing) or (items and self.cursor.accept(",")):
            items.append(item())
        if closing:
            self.cursor.take(closing)
        return items

    def _element(self) -> Node:
        """An expression, which may be followed by the loops that it stands in."""
        cursor, start, position = self.cursor, self._next(), self.cursor.position
        cursor.until(",", "for")
        if not cursor.accept("for"):
            cursor.position = position
            return self.expression()
        indices, end = self._loop_indices(), cursor.position
        self.indices += [index["ident"] for index in indices]
        cursor.position = position
        value = self.expression()
        del self.indices[-len(indices) :]
        cursor.position = end
        for index in indices:
            value = self.node("ArrayComprehension", start, expr=value, indices=[{**index, "name": index["ident"]}])
        return {"Iteration": value}

    def _arguments(self) -> Arguments:
        def argument() -> tuple[str, Node]:
            name = self.cursor.take().text if self.cursor.peek(1) == "=" else ""
            self.cursor.position += bool(name)
            value = self._element()
            return name, value.get("Iteration", value)

        given = self._list(")", argument)
        return [value for name, value in given if not name], {name: value for name, value in given if name}

    def _subscripts(self) -> list[Node]:
        def subscript() -> Node:
            return {"Colon": {}} if self.cursor.accept(":") else {"Expr": {"expr": self.expression()}}

        return self._list("]", subscript) if self.cursor.accept("[") else []

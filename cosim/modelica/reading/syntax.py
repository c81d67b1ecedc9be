"""The classes, components and modifiers of a source file, read without Rumoca so that its work can be checked.

Expressions and equations stay lists of tokens.
"""

from dataclasses import dataclass, field

from cosim.modelica.reading.tokens import Cursor, Token

_CLASS_KINDS = ("class", "model", "record", "block", "connector", "type", "package", "function", "operator")
_PREFIXES = (
    *("redeclare", "final", "inner", "outer", "replaceable", "each", "encapsulated", "partial", "expandable"),
    *("pure", "impure", "flow", "stream", "discrete", "parameter", "constant", "input", "output"),
)
_SECTIONS = ("public", "protected", "equation", "algorithm", "external")


@dataclass(eq=False)
class Modification:
    """`(arguments) = value`, either of which may be missing."""

    arguments: list["Argument"] = field(default_factory=list)
    value: list[Token] = field(default_factory=list)
    brackets: tuple[Token, Token] | None = None
    sign: Token | None = None


@dataclass(eq=False)
class Argument:
    path: list[Token]
    prefixes: list[Token]
    modification: Modification
    tokens: list[Token]
    redeclared: "Component | Class | None" = None


@dataclass(eq=False)
class Component:
    name: Token
    type_name: list[str]
    prefixes: set[str]
    dimensions: list[Token]
    modification: Modification
    condition: list[Token]
    constraint: Modification | None = None
    annotation: list[Token] = field(default_factory=list)
    is_distrusted: bool = False
    """Like a section, for its binding."""


@dataclass(eq=False)
class Base:
    name: list[Token]
    modification: Modification
    is_protected: bool = False


@dataclass(eq=False)
class Section:
    """Of equations, or an algorithm."""

    keywords: list[Token]
    pieces: list[list[Token]] = field(default_factory=list)
    """Its text, cut after each semicolon."""
    is_distrusted: bool = False
    """Set when Rumoca has refused the model, so that it sees only the equations that it must."""

    @property
    def is_algorithm(self) -> bool:
        return self.keywords[-1].text == "algorithm"

    @property
    def is_initial(self) -> bool:
        return self.keywords[0].text == "initial"


@dataclass(eq=False)
class Class:
    name: Token
    kind: str
    prefixes: set[str] = field(default_factory=set)
    is_short: bool = False
    """Defined as `model A = B(...)`, which opens no scope of its own."""
    extends_inherited: bool = False
    is_external: bool = False
    dimensions: list[Token] = field(default_factory=list)
    constraint: Modification | None = None
    bases: list[Base] = field(default_factory=list)
    elements: dict[str, "Component | Class"] = field(default_factory=dict)
    imports: list[tuple[str, list[str]]] = field(default_factory=list)
    """The short name, or * for all, and what it stands for."""
    sections: list[Section] = field(default_factory=list)
    literals: list[str] = field(default_factory=list)
    """Of an enumeration."""
    annotation: list[Token] = field(default_factory=list)
    tokens: list[Token] = field(default_factory=list)
    """From its prefixes to its semicolon."""

    @property
    def code(self) -> list[list[Token]]:
        return [piece for section in self.sections for piece in section.pieces]


class SourceFile:
    def __init__(self, tokens: list[Token]) -> None:
        self._cursor = cursor = Cursor(tokens)
        self.within: list[str] = []
        self.classes: list[Class] = []
        self.modifications: list[Modification] = []
        """All that have brackets, inner ones first."""
        if cursor.accept("within"):
            self.within = [token.text for token in cursor.until(";") if token.is_name]
            cursor.take(";")
        while cursor.peek():
            start = cursor.position
            self.classes.append(self._class({token.text for token in self._prefixes()}))
            cursor.take(";")
            self.classes[-1].tokens = tokens[start : cursor.position]

    def _prefixes(self) -> list[Token]:
        prefixes = []
        while self._cursor.peek() in _PREFIXES:
            prefixes.append(self._cursor.take())
        return prefixes

    def _class(self, prefixes: set[str]) -> Class:
        cursor = self._cursor
        kind = cursor.take().text
        if cursor.peek() in _CLASS_KINDS:  # after `operator`
            kind = cursor.take().text
        extends_inherited = cursor.accept("extends")
        definition = Class(cursor.take(), kind, prefixes, extends_inherited=extends_inherited)
        if cursor.accept("="):
            definition.is_short = True
            self._prefixes()
            name = cursor.dotted_name()
            definition.dimensions = cursor.bracketed("[")
            if name[0].text in ("enumeration", "der"):
                literals = Cursor(cursor.bracketed("("))
                while literal := literals.until(","):
                    definition.literals.append(literal[0].text)
                    literals.accept(",")
            definition.bases.append(Base(name, self._modification()))
            definition.annotation = self._description()
        else:
            self._modification()
            self._strings()
            self._composition(definition)
        return definition

    def _composition(self, definition: Class) -> None:
        cursor, section = self._cursor, "public"
        while cursor.peek() != "end" or cursor.peek(1) in ("if", "for", "when", "while"):
            initial = [cursor.take()] if cursor.peek() == "initial" and cursor.peek(1) in _SECTIONS else []
            if cursor.peek() in _SECTIONS:
                keyword = cursor.take()
                section = keyword.text
                definition.is_external |= section == "external"
                if section in ("equation", "algorithm"):
                    definition.sections.append(Section([*initial, keyword]))
                continue
            if cursor.peek() == "annotation" or section == "external":
                definition.annotation += cursor.until(";")
            elif section in ("equation", "algorithm"):
                piece = cursor.until(";", "annotation")
                self._description()
                definition.sections[-1].pieces.append([*piece, cursor.take(";")])
                continue
            elif cursor.accept("import"):
                definition.imports += self._imports()
            elif cursor.accept("extends"):
                definition.bases.append(Base(cursor.dotted_name(), self._modification(), section == "protected"))
                self._description()
            else:
                start = cursor.position
                prefixes = {token.text for token in self._prefixes()} | ({section} - {"public"})
                elements = self._elements(prefixes, several=True)
                definition.elements |= {element.name.text: element for element in elements}
                if isinstance(elements[0], Class):
                    elements[0].tokens = list(cursor.tokens[start : cursor.position + 1])
            cursor.take(";")
        cursor.take("end")
        cursor.take()

    def _imports(self) -> list[tuple[str, list[str]]]:
        words = [token.text for token in self._cursor.until(";", "annotation") if token.text[0] not in '",}']
        words = [word for word in words if word != "."]
        self._description()
        if "=" in words:
            return [(words[0], words[2:])]
        if "{" in words:
            brace = words.index("{")
            return [(name, [*words[:brace], name]) for name in words[brace + 1 :]]
        return [("*", words[:-1])] if words[-1] in ("*", ".*") else [(words[-1], words)]

    def _elements(self, prefixes: set[str], *, several: bool) -> list[Component | Class]:
        cursor = self._cursor
        elements: list[Component | Class] = []
        if cursor.peek() in _CLASS_KINDS:
            elements.append(self._class(prefixes))
        else:
            type_name, shared = [part.text for part in cursor.dotted_name()], cursor.bracketed("[")
            while not elements or (several and cursor.accept(",")):
                name, dimensions, modification = cursor.take(), cursor.bracketed("["), self._modification()
                condition = self._expression() if cursor.accept("if") else []
                elements.append(Component(name, type_name, prefixes, dimensions + shared, modification, condition))
                elements[-1].annotation = self._description()
        if cursor.accept("constrainedby"):
            cursor.dotted_name()
            elements[-1].constraint = self._modification()
            self._description()
        return elements

    def _modification(self) -> Modification:
        cursor, modification = self._cursor, Modification()
        if cursor.peek() == "(":
            opening = cursor.take()
            while cursor.peek() != ")":
                modification.arguments.append(self._argument())
                if cursor.peek() != ")":
                    cursor.take(",")
            modification.brackets = (opening, cursor.take())
            self.modifications.append(modification)
        if cursor.peek() in ("=", ":="):
            modification.sign, modification.value = cursor.take(), self._expression()
        return modification

    def _argument(self) -> Argument:
        cursor, start = self._cursor, self._cursor.position
        prefixes = self._prefixes()
        words, element = {token.text for token in prefixes}, None
        if words & {"redeclare", "replaceable"}:
            (element,) = self._elements(words, several=False)
            path, modification = [element.name], Modification()
        else:
            path, modification = cursor.dotted_name(), self._modification()
            self._description()
        return Argument(path, prefixes, modification, list(cursor.tokens[start : cursor.position]), element)

    def _expression(self) -> list[Token]:
        """Up to the description, or the `if` of a conditional component."""
        cursor, stops = self._cursor, (",", ";", "annotation", "constrainedby", "if")
        tokens = cursor.until(*stops)
        while cursor.peek() == "if" and (not tokens or tokens[-1].text in ("then", "else")):
            tokens += [cursor.take(), *cursor.until(*stops)]
        if len(tokens) > 1 and tokens[-1].text.startswith('"'):
            while len(tokens) > 2 and tokens[-2].text == "+" and tokens[-3].text.startswith('"'):
                del tokens[-2:]
            return tokens[:-1] or tokens
        return tokens

    def _strings(self) -> None:
        while self._cursor.peek().startswith('"') or self._cursor.peek() == "+":
            self._cursor.take()

    def _description(self) -> list[Token]:
        """Passes over it, and gives its annotation."""
        self._strings()
        return self._cursor.bracketed("(") if self._cursor.accept("annotation") else []

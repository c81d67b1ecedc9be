"""pymoca, which shares no code with Rumoca, reads all of modelica/."""

import math
import operator
import shutil
from pathlib import Path

import numpy as np
import pytest

from cosim.config import catalogue
from cosim.modelica.openmodelica import _script, _wrapper

pytest.importorskip("pymoca", reason="pip install pymoca==0.12.0")
from pymoca import ast, parser, tree

MODELICA = Path(__file__).parents[3] / "modelica"
FILES = sorted(file.relative_to(MODELICA).as_posix() for file in MODELICA.rglob("*.mo"))
ARITHMETIC = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv, "^": operator.pow}


@pytest.fixture(autouse=True)
def own_parser_cache(tmp_path, monkeypatch):
    monkeypatch.setattr(parser, "_get_default_cache_path", lambda: tmp_path)


class Balance:
    """Counts a flat model's scalars. pymoca 0.12 neither does that, nor expands connections that have streams."""

    def __init__(self, folder, model):
        self.library = parser.modelicapath_to_tree([folder])
        self.instance = tree.instantiate(self.library, model)
        self.flat = tree.flatten_class(self.library, model, expand_connect=False, evaluate_parameters=True)
        symbols = {n: s for n, s in self.flat.symbols.items() if not {"parameter", "constant"} & set(s.prefixes)}
        inputs = {name for name, symbol in self.instance.symbols.items() if "input" in symbol.prefixes}
        self.unknowns = sum(math.prod(self.shape(name)) for name in symbols.keys() - inputs)

        # Every flow is in one connection set or alone, and either gives one equation (section 9.2).
        self.equations = sum(math.prod(self.shape(name)) for name, s in symbols.items() if "flow" in s.prefixes)
        self.connected = set()
        self.equations += sum(self.count(equation, {}) for equation in self.flat.equations)

    def shape(self, name):
        """From the declarations: the flat model drops the size of an array of a derived type."""
        owner, prefix, shape = self.instance, "", []
        for part in name.split("."):
            symbol = owner.symbols[part]
            sizes = [size for size in symbol.dimensions[0] if getattr(size, "value", True) is not None]
            shape += [self.integer(size, {}, prefix) for size in sizes]
            owner, prefix = symbol.type, f"{prefix}{part}."
        return tuple(shape)

    def integer(self, node, indices, prefix=""):
        if isinstance(node, ast.Expression):
            return ARITHMETIC[node.operator](*(self.integer(operand, indices, prefix) for operand in node.operands))
        if isinstance(node, ast.ComponentRef):
            return indices.get(node.name) or self.flat.symbols[prefix + node.name].value.value
        return node.value

    def subscripts(self, reference, indices):
        return tuple(self.integer(i, indices) for level in reference.indices for i in level if i is not None)

    def shape_of(self, node, indices):
        if isinstance(node, ast.Primary):
            return ()
        if isinstance(node, ast.ComponentRef):
            if node.name in (*indices, "time") or node.name not in self.flat.symbols:
                assert node.name in (*indices, "time") or self.is_constant(node), f"{node} is not declared"
                return ()
            shape, subscripts = self.shape(node.name), self.subscripts(node, indices)
            assert all(1 <= i <= size for i, size in zip(subscripts, shape[: len(subscripts)], strict=True)), node
            return shape[len(subscripts) :]
        name, shapes = str(node.operator), [self.shape_of(operand, indices) for operand in node.operands]
        if name == "sum" or (name == "*" and len(shapes[0]) == 1 and shapes[0] == shapes[1]):
            return ()
        return np.broadcast_shapes(*shapes)

    def is_constant(self, reference):
        """pymoca leaves the constants of packages and enclosing models under the names that the source uses."""
        *classes, name = reference.to_tuple()
        waiting = [self.library]
        for definition in waiting:
            waiting += definition.classes.values()
            if name in definition.symbols and classes[-1:] in ([], [definition.name]):
                return "constant" in definition.symbols[name].prefixes
        return False

    def count(self, equation, indices):
        if isinstance(equation, ast.ForEquation):
            (index,) = equation.indices
            first, last = (self.integer(end, indices) for end in (index.expression.start, index.expression.stop))
            values = [indices | {index.name: value} for value in range(first, last + 1)]
            return sum(self.count(inner, value) for value in values for inner in equation.equations)
        if isinstance(equation, ast.ConnectClause):
            return self.count_connection(equation, indices)
        if isinstance(equation, ast.Function):  # assert
            return 0
        shape = self.shape_of(equation.left, indices)
        assert shape == self.shape_of(equation.right, indices), equation
        return math.prod(shape)

    def count_connection(self, equation, indices):
        """Between inside connectors: potentials are equal, two flows share one equation, streams give none (15.1)."""
        assert (equation._left_inner, equation._right_inner) == (True, True), "outside connectors are not counted yet"
        ends = {(end.name, self.subscripts(end, indices)) for end in (equation.left, equation.right)}
        assert ends - self.connected, "this connection may close a cycle, which gives no equation"
        self.connected |= ends
        members = [s for name, s in self.flat.symbols.items() if name.startswith(f"{equation.left.name}.")]
        return sum(-1 if "flow" in s.prefixes else 0 if "stream" in s.prefixes else 1 for s in members)


@pytest.mark.parametrize("file", FILES)
def test_it_parses_and_flattens(file):
    name = file.removesuffix(".mo").removesuffix("/package").replace("/", ".")
    definition = parser.parse((MODELICA / file).read_text(encoding="utf-8"), bypass_cache=True)
    for part in name.split("."):
        definition = definition.classes[part]
    if definition.type != "package":
        assert tree.flatten_class(parser.modelicapath_to_tree([MODELICA]), name, expand_connect=False).symbols


@pytest.mark.parametrize("order", sorted(MODELICA.rglob("package.order")), ids=lambda order: order.parent.name)
def test_a_packages_order_lists_its_files(order):
    files = {path.stem for path in order.parent.iterdir() if path.suffix == ".mo" or (path / "package.mo").exists()}
    assert sorted(order.read_text().split()) == sorted(files - {"package"})


@pytest.mark.parametrize("plant", catalogue.folders())
def test_each_plant_is_balanced(plant):
    source, model = catalogue.find_plant(plant)
    balance = Balance(source.parent, model or source.stem)
    print(f"{plant}: {balance.equations} equations, {balance.unknowns} unknowns")
    assert balance.equations == balance.unknowns > 0


def test_the_count_notices_a_lost_equation():
    node = Path(shutil.copytree(MODELICA, "copy"), "DistrictHeating/Node.mo")
    node.write_text(node.read_text().replace("ports[i].T = T;", ""))
    balance = Balance("copy", "Aroma")
    assert balance.unknowns - balance.equations == 2 * (6 * 3 + 2 * 2)  # one for each port of a node


def test_what_is_written_for_openmodelica_is_modelica():
    script = _script("A.B", "A_B", ['a "b" \\ c.mo'], {"Modelica": "4.0.0"}, [Path('/"d"')])
    statements = parser.parse(f"model S algorithm {script} end S;", bypass_cache=True).classes["S"].statements
    assert sum(isinstance(statement, ast.IfStatement) for statement in statements) == script.count("end if;")
    assert "W" in parser.parse(_wrapper("W", "A.B", {"p.L": "-1e-06", "on": "true"}), bypass_cache=True).classes

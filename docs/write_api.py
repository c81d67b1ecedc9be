"""Write api.md from the docstrings of the public names. Run it as: python docs/write_api.py"""

import ast
import re
from collections.abc import Iterator
from pathlib import Path

ROOT = Path(__file__).parent.parent
PACKAGES = {"cosim": ROOT / "cosim", "cosim_controllers": ROOT / "controllers" / "cosim_controllers"}
INTRODUCTION = """# API reference

This page lists every public name, with its docstring. `python docs/write_api.py` writes it from the source.
[Commands](commands.md#from-python) and [Notebooks](notebooks.md) show the usual calls in use.
"""
WIDTH = 100


def definitions(body: list[ast.stmt]) -> Iterator[tuple[str, ast.stmt, str]]:
    """Each name that these statements define, with its statement and its docstring."""
    for node, following in zip(body, [*body[1:], None], strict=True):
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            yield node.name, node, ast.get_docstring(node) or ""
        elif isinstance(node, ast.Assign | ast.AnnAssign):
            target = node.targets[0] if isinstance(node, ast.Assign) else node.target
            text = getattr(following.value, "value", "") if isinstance(following, ast.Expr) else ""
            yield ast.unparse(target), node, " ".join(text.split()) if isinstance(text, str) else ""
        elif isinstance(node, ast.With):
            yield from definitions(node.body)


def signature(name: str, function: ast.FunctionDef) -> str:
    arguments = function.args
    for argument in (*arguments.args, *arguments.kwonlyargs):
        annotation = argument.annotation
        if isinstance(annotation, ast.Subscript) and ast.unparse(annotation.value) == "Annotated":
            argument.annotation = next(ast.iter_child_nodes(annotation.slice))  # type: ignore[assignment]
    parts = re.split(r", (?=\*|\w+: )", re.sub(r"^(self|cls)\b,? ?", "", ast.unparse(arguments)))
    parts = [part.replace("=", " = ", 1) for part in parts]
    result = f" -> {ast.unparse(function.returns)}" if function.returns and function.name != "__init__" else ""
    line = f"{name}({', '.join(parts)}){result}"
    line = line if len(line) <= WIDTH else "".join([f"{name}(\n", *(f"    {part},\n" for part in parts), f"){result}"])
    return f"```py\n{line}\n```"


def class_parts(name: str, node: ast.ClassDef, text: str) -> Iterator[str]:
    members = list(definitions(node.body))
    for member, constructor, _ in list(members):
        if member == "__init__" and isinstance(constructor, ast.FunctionDef):
            yield signature(name, constructor)
            own = definitions(constructor.body)
            members += [(key[5:], each, words) for key, each, words in own if key.startswith("self.") and words]
    yield text
    members = [member for member in members if not member[0].startswith("_") and member[0] != "model_config"]
    attributes = [
        f"- `{ast.unparse(each) if each in node.body and len(ast.unparse(each)) < 60 else key}`"
        + (words and f": {words}")
        for key, each, words in members
        if not isinstance(each, ast.FunctionDef) or "property" in "".join(map(ast.unparse, each.decorator_list))
    ]
    yield "\n".join(attributes)
    for key, each, words in members:
        if isinstance(each, ast.FunctionDef) and "property" not in "".join(map(ast.unparse, each.decorator_list)):
            yield from (f"#### `{name}.{key}`", signature(key, each), words)


def package_parts(package: str, folder: Path) -> Iterator[str]:
    imports = ast.parse((folder / "__init__.pyi").read_text(encoding="utf-8")).body
    modules = {
        each.name: str(node.module) for node in imports if isinstance(node, ast.ImportFrom) for each in node.names
    }
    names = sorted(modules, key=str.lower)
    yield f"## The package `{package}`"
    yield ", ".join(f"[`{name}`](#{package}{name.lower()})" for name in names)
    for name in names:
        source = folder.joinpath(*modules[name].split(".")).with_suffix(".py").read_text(encoding="utf-8")
        node, text = next((node, text) for key, node, text in definitions(ast.parse(source).body) if key == name)
        yield f"### `{package}.{name}`"
        if isinstance(node, ast.ClassDef):
            yield from class_parts(name, node, text)
        else:
            yield from (signature(name, node) if isinstance(node, ast.FunctionDef) else "", text)


def page() -> str:
    parts = (part for package, folder in PACKAGES.items() for part in package_parts(package, folder))
    return "\n\n".join([INTRODUCTION.strip(), *filter(None, parts)]) + "\n"


if __name__ == "__main__":
    (ROOT / "docs" / "api.md").write_text(page(), encoding="utf-8")

"""Rumoca's flat form of a model, and the way back from it to lines of source."""

import functools
import json
import os
import re
import subprocess
import sys
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NoReturn, get_args

from cosim.modelica.reading.code_reader import CodeReader, Functions, has_records_with_values
from cosim.modelica.reading.complaints import check_syntax, explain
from cosim.modelica.reading.instances import OTHER_TOOL, walk
from cosim.modelica.reading.lookup import Instance, global_scope
from cosim.modelica.reading.nesting import Copy, nested_copy
from cosim.modelica.reading.nodes import Node, find, read_tree, split_name, without_subscripts
from cosim.modelica.reading.pitfalls import refuse_pitfalls
from cosim.modelica.reading.pruning import Pruned
from cosim.modelica.reading.redeclarations import Doubt, doubts, misread_names
from cosim.modelica.reading.settings import as_modifiers
from cosim.modelica.reading.size_checks import check_array_sizes
from cosim.modelica.reading.statements import connects
from cosim.modelica.reading.syntax import Section
from cosim.modelica.reading.tokens import SETTINGS, Token
from cosim.modelica.reading.withheld import Bodies, blanked, distrust, withheld_binding, withheld_code
from cosim.modelica.sources import Sources, class_name
from cosim.support.errors import InputError, suggest

_TOP = "CosimTopModel"
_GAP = "/* spare */"
_SPARE = "cosimSpare"


class FlatModel:
    def __init__(self, sources: Sources, modifications: Mapping[str, str], scratch: Path) -> None:
        self.name = sources.model
        self._sources = sources
        self._main = sources.roots[0]
        self._pruned = Pruned(sources)
        copies = {file: nested_copy(text, file) for file, text in self._pruned.texts.items()}
        # Rumoca reads clean copies, so that it sees the very text that was hashed, in UTF-8.
        self._copies = {scratch / self._plain_path(file): (file, copy) for file, copy in copies.items()}
        roots = {scratch / self._plain_path(file).parts[0]: None for file in copies}

        try:
            plain = self._instantiate(self.name, copies)
            self.model_place = plain.scopes[0].definition.name.place
            changes = as_modifiers(modifications, plain, self.name, self._main)
            # Rumoca loads only the roots that the top text names, and a comment will do.
            named = " ".join(root.stem for root in roots)
            top = nested_copy(f"model {_TOP} extends {self.name}({changes}); {_GAP} end {_TOP}; // {named}", SETTINGS)
            self.top = self._instantiate(_TOP, {**copies, SETTINGS: top})
            self.instances = {instance.path: instance for instance in walk(self.top)}
            """By their flat names, without subscripts."""
            check_array_sizes(self.instances.values())
            refuse_pitfalls(self.top)
            self._doubts = self._withhold_misread_code()
        except InputError:
            check_syntax(self._pruned.texts)
            raise
        except RecursionError as error:
            raise InputError(f"{self._main}: a class in {self.name} is made from itself. Break the cycle.") from error
        job = {"roots": list(map(str, roots)), "text": top.text, "model": _TOP, "gap": _GAP, "spare": _SPARE}
        if complaint := self._flatten(job, scratch):
            check_syntax(self._pruned.texts)
            raise InputError(self._explain(complaint, plain, scratch))
        self.tree: Node = read_tree((scratch / "flat.json").read_text(encoding="utf-8"))
        self._files: dict[int | str, tuple[Path, Copy]] = {str(file): (file, copy) for file, copy in copies.items()}
        for number, name in json.loads((scratch / "files.json").read_bytes()):
            self._files[number] = self._copies.get(Path(name), (SETTINGS, top))
        self.tree["variables"].pop(_SPARE, None)
        self._functions = Functions(self.tree["functions"], self.top)
        self._trusted_functions: set[str] = set()
        for name in (name for name in modifications if name not in self.tree["variables"]):
            raise InputError(f"{self._main}: '{name}' is in a component that is switched off. Do not set it.")

    def _withhold_misread_code(self) -> list[Doubt]:
        if not any("redeclare" in copy.text for _, copy in self._copies.values()) or not any(misread_names(self.top)):
            return []
        self._distrust()
        return doubts(self.top)

    def _distrust(self) -> None:
        for _, copy in self._copies.values():
            distrust(copy.syntax)

    def _flatten(self, job: Mapping[str, Any], scratch: Path) -> str:
        """Rumoca's complaint, unless it takes the model, at once or when it sees less of the code."""

        idle: set[str] = set()

        def attempt(bodies: Bodies) -> str:
            for path, (_, copy) in self._copies.items():
                path.parent.mkdir(parents=True, exist_ok=True)
                path.write_bytes(blanked(copy.text, copy.syntax, bodies, idle))
            complaint = _run_rumoca(job, scratch)
            # It does not load a package whose uses it does not see, and then misses it.
            missed = re.search(r"unresolved import: '([\w.]+)\.\*'", complaint)
            if missed and missed[1] not in idle and self.top.scopes[0].root.follow(missed[1].split(".")):
                idle.add(missed[1])
                return attempt(bodies)
            return complaint

        complaint = attempt("none")
        for bodies in get_args(Bodies):
            if "ToDae" not in complaint or (bodies != "none" and not re.search("function|record output", complaint)):
                break
            self._distrust()
            complaint = attempt(bodies)
        return complaint

    def is_spare(self, equation: Node) -> bool:
        """Whether it is there only to please Rumoca's count."""
        residual = equation["residual"].get("Binary", {}).get("lhs", {}).get("VarRef")
        return bool(residual) and residual["name"]["name"] == "time" and self.place(residual) == str(self._main)

    def withheld_code(self) -> Iterator[tuple[Section | None, str, list[Node]]]:
        """The statements that Rumoca did not see, for each component that is there. A binding has no section."""
        prefixes = self._flat_names
        for path, instance in self.instances.items():
            if instance.built_in and (layer := withheld_binding(instance)):
                for name in prefixes[path]:
                    owner = split_name(name)[:-1]
                    reader = CodeReader(layer.modification.value, layer.scope, self._functions, ".".join(owner))
                    start, value = layer.modification.value[0], reader.expression()
                    target = reader.node("Flat", start, parts=[{"ident": name, "subs": []}])
                    yield None, ".".join(owner), [reader.node("Equation", start, target=target, value=value)]
            for scope in {scope.definition: scope for scope in instance.scopes}.values():  # one may be inherited twice
                for section, tokens, _ in withheld_code(scope.definition):
                    for prefix in prefixes[path]:
                        yield section, prefix, CodeReader(tokens, scope, self._functions, prefix).statements()

    def connections(self) -> Iterator[list[Node]]:
        """The connects as they are written, with the `if` and `for` around them, for each component that is there."""
        prefixes = self._flat_names
        for path, instance in self.instances.items():
            for scope in {scope.definition: scope for scope in instance.scopes}.values():
                for tokens in connects(scope.definition.code):
                    yield from (CodeReader(tokens, scope, self._functions, p).statements() for p in prefixes[path])

    def doubtful_values(self) -> Iterator[tuple[Token, Node | None, Node]]:
        """For each doubt and each variable that is there: its place, Rumoca's expression, and that of the source."""
        prefixes = self._flat_names
        for variable, attribute, layer, token in self._doubts:
            depth = len(list(layer.scope.instance.ancestors()))
            for name in prefixes[variable.path]:
                owner = ".".join(split_name(name)[:depth])
                own = CodeReader(layer.modification.value, layer.scope, self._functions, owner).expression()
                yield token, self.tree["variables"][name].get(attribute), own

    @functools.cached_property
    def _flat_names(self) -> dict[str, dict[str, None]]:
        """Of the components and variables, by their names without subscripts."""
        prefixes: dict[str, dict[str, None]] = defaultdict(dict, {"": {"": None}})
        for name in self.tree["variables"]:
            parts = split_name(name)
            for prefix in (".".join(parts[:count]) for count in range(1, len(parts) + 1)):
                prefixes[without_subscripts(prefix)][prefix] = None
        return prefixes

    def function(self, name: str) -> Node | None:
        function: Node | None = self._functions.table.get(name)
        if not function or isinstance(function["external"], bool) or name in self._trusted_functions:
            return function
        # Its body may have been withheld. If not, the source has its full name, where Rumoca may have an import's.
        scopes = (scope for instance in self.instances.values() for scope in instance.scopes)
        for chain in filter(None, (scope.follow(split_name(name)) for scope in scopes)):
            if not function["external"] and (
                function["is_constructor"] or not has_records_with_values(chain[-1].instance)  # Rumoca loses those
            ):
                break
            own = self._functions.table[self._functions.key(chain[-1].instance)]
            if [d["name"] for d in own["inputs"]] == [d["name"] for d in function["inputs"]]:
                self._functions.table[name] = own
                return own
        self._trusted_functions.add(name)
        return function

    def _plain_path(self, file: Path) -> Path:
        """From the folder of its library, whose name loses its version."""
        root, *rest = self._sources.relative(file).parts
        return Path(class_name(Path(root)), *rest) if rest else Path(root)

    def _instantiate(self, name: str, copies: Mapping[Path, Copy]) -> Instance:
        files = {f if f == SETTINGS else self._plain_path(f): copy.syntax for f, copy in copies.items()}
        scope, parts = global_scope(files), name.split(".")
        chain = scope.follow(parts)
        if not chain or not chain[-1].instance.scopes:
            package = scope.follow(parts[:-1])
            beside = (package[-1].instance if package else scope.instance).members()
            names = [member.element.name.text for member in beside]
            names += [other.split(".")[-1] for other in self._pruned.left_out if other.split(".")[:-1] == parts[:-1]]
            raise InputError(f"{self._main}: there is no model {name}. {suggest(parts[-1], names)}")
        return chain[-1].instance

    def refuse(self, node: Any, what: str, mend: str = "") -> NoReturn:
        mend = mend or f"Rewrite it, or {OTHER_TOOL}"
        raise InputError(f"{self.place(node)}: the built-in compiler cannot translate {what}. {mend}")

    def place(self, node: Any) -> str:
        span = self._span(node)
        if span is None or self._files[span["source"]][0] == SETTINGS:
            return str(self._main)
        file, copy = self._files[span["source"]]
        row = copy.text.encode().count(b"\n", 0, span["start"])
        return f"{file}, line {copy.lines[row]}"

    def short_place(self, node: Any) -> str:
        """For a message in the FMU, which must not depend on the folder that it was built in."""
        return re.sub(r"^.*[/\\]", "", self.place(node))

    def quote(self, node: Any) -> str:
        return f"'{' '.join(self.source_text(node).split())}' ({self.short_place(node)})"

    def source_text(self, node: Any) -> str:
        span = self._span(node)
        if span is None:
            return ""
        return self._files[span["source"]][1].text.encode()[span["start"] : span["end"]].decode(errors="replace")

    def comes_from(self, node: Any, stretches: Sequence[Sequence[Token]]) -> bool:
        """Whether a part of `node` was made from one of these stretches of tokens."""
        return any(
            self._files[span["source"]][0] == tokens[0].file and tokens[0].start <= span["start"] < tokens[-1].end
            for span in find(node, "span")
            if span and span["source"] in self._files
            for tokens in stretches
        )

    def _span(self, node: Any) -> Node | None:
        spans = (span for key in ("source_span", "span") for span in find(node, key))
        return next((span for span in spans if span and span["source"] in self._files), None)

    def _explain(self, error: str, model: Instance, scratch: Path) -> str:
        message = error.split("\nRelated failures")[0].replace(_TOP, self.name)
        message = re.sub(r"^.*?(could not be compiled|failed in \w+): ", "", message)
        if located := re.search(r"\s*\[([^\[\]]+\.mo):(\d+):\d+\]", message):
            message = message.replace(located[0], "")
            if scratch / located[1] in self._copies:
                file, copy = self._copies[scratch / located[1]]
                return f"{file}, line {copy.lines[int(located[2]) - 1]}: {message}."
        return explain(message, "ToDae" in error, model, self.name, self._pruned.texts)


def _run_rumoca(job: Mapping[str, Any], folder: Path) -> str:
    """Its complaint, if it has one."""
    (folder / "job.json").write_text(json.dumps(job), encoding="utf-8")
    (error := folder / "error.txt").unlink(missing_ok=True)
    # With MODELICAPATH, Rumoca would load those libraries a second time, beside the copies.
    environment = {name: value for name, value in os.environ.items() if name != "MODELICAPATH"}
    command = [sys.executable, "-P", str(Path(__file__).with_name("rumoca_process.py")), str(folder)]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, errors="replace", check=False)
    if done.returncode:
        return f"Rumoca stopped with the status {done.returncode} {done.stderr.strip()[-200:]}".strip()
    return error.read_text(encoding="utf-8") if error.exists() else ""

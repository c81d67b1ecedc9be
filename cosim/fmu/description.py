"""Reading modelDescription.xml.

FMPy's reader gives up at flaws that do no harm, such as a doubled space or an undefined type, and drops
`relativeQuantity` and the bounds of unsigned integers. So it only judges the file, in `archive.flaws`.
"""

import contextlib
import math
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from cosim.fmu.variables import DTYPES, Value, Variable
from cosim.support.errors import InputError, listing

_PARAMETERS = ("parameter", "structuralParameter")
_CAUSALITIES = (*_PARAMETERS, "calculatedParameter", "input", "output", "local", "independent")
_UNBOUNDED = 1e300
"""Exporters write the largest double for no bound."""

_OUTPUT_STATE = re.compile(r"(?:\$|_D_)outputAlias_(.+)")
"""OpenModelica's name for a state that is an output too. Only this one takes a start value."""

Dependencies = Mapping[str, frozenset[str] | None]
"""For a variable, those that it depends on. None means that it may be any."""


@dataclass(frozen=True)
class Interface:
    identifier: str
    attributes: Mapping[str, str]
    """By their names in lower case, since FMI 2 and 3 differ in case."""
    sources: tuple[str, ...]

    def has(self, flag: str) -> bool:
        return _is_true(self.attributes.get(flag.lower()))

    @property
    def saves_state(self) -> bool:
        return self.has("canGetAndSetFMUState") and self.has("canSerializeFMUState")

    @property
    def internal_step(self) -> float | None:
        return _number(self.attributes.get("fixedinternalstepsize")) or None


@dataclass(frozen=True)
class Experiment:
    """What the exporter suggests."""

    start: float | None
    stop: float | None
    step: float | None
    tolerance: float | None


@dataclass(frozen=True)
class Description:
    version: str
    name: str
    text: str
    token: str
    tool: str
    interfaces: Mapping[str, Interface]
    """Under "me" and "cs"."""
    experiment: Experiment
    log_categories: tuple[str, ...]
    variables: Mapping[str, Variable]
    aliases: Mapping[str, str]
    outputs: Dependencies
    derivatives: Dependencies
    initial_unknowns: Dependencies
    states: Mapping[str, str]
    """The state of each derivative."""
    indicators: int | tuple[str, ...]
    """FMI 2 counts them, and FMI 3 names them."""

    @property
    def is_fmi3(self) -> bool:
        return self.version.startswith("3")

    @property
    def is_ours(self) -> bool:
        return self.tool.startswith("cosim built-in compiler")

    @property
    def is_from_openmodelica(self) -> bool:
        return "OpenModelica" in self.tool

    @property
    def parameters(self) -> list[Variable]:
        """Those of the model, and then the exporter's own options, such as JModelica's `_nle_*`."""
        every = (variable for variable in self.variables.values() if variable.causality in _PARAMETERS)
        return sorted(every, key=lambda variable: variable.name.startswith(("_", "$")))

    @property
    def state_count(self) -> int:
        return sum(self.variables[name].size for name in self.derivatives)

    @property
    def indicator_count(self) -> int:
        names = self.indicators
        return names if isinstance(names, int) else sum(self.variables[name].size for name in names)

    def ports(self, causality: str) -> dict[str, Variable]:
        return {name: v for name, v in self.variables.items() if v.causality == causality and v.can_be_port}

    @property
    def omissions(self) -> list[str]:
        """Sentences on the inputs and outputs that cannot be ports."""
        ends = (v for v in self.variables.values() if v.causality in ("input", "output"))
        left = [variable for variable in ends if variable.size and not variable.can_be_port]
        clocks = [variable.name for variable in left if variable.type == "Clock" or variable.clocked]
        others = [variable.name for variable in left if variable.name not in clocks]
        reasons = {
            "Clocks are not supported. Input clocks never tick, and these are left out": clocks,
            "Binary variables and arrays of strings are left out": others,
        }
        return [f"{reason}: {listing(names)}." for reason, names in reasons.items() if names]

    @property
    def stand_ins_for_outputs(self) -> list[str]:
        """What to log of an FMU that declares no outputs: its states."""
        states = (name for name in self.states.values() if self.variables[name].can_be_port)
        return [] if self.ports("output") else list(states)

    def feedthrough(self, output: str, inputs: Collection[str]) -> list[str]:
        """Those of `inputs` that act on `output` at once."""
        if output not in self.outputs and output in self.states.values():
            return []
        needs = self.outputs.get(output)
        return [name for name in inputs if needs is None or name in needs]

    def resized(self, values: Mapping[str, list[Value]]) -> "Description":
        """With the shapes that arrays have when the structural parameters among `values` are set."""
        if not any(variable.sized_by for variable in self.variables.values()):
            return self
        given = {v.reference: values.get(name, v.start) for name, v in self.variables.items()}

        def shaped(variable: Variable) -> Variable:
            lengths = {axis: int(given[reference][0]) for axis, reference in variable.sized_by.items()}
            return replace(variable, shape=tuple(lengths.get(*axis) for axis in enumerate(variable.shape)))

        return replace(self, variables={name: shaped(variable) for name, variable in self.variables.items()})


def parse(xml: bytes) -> Description:
    root = parse_xml(xml)
    version = root.get("fmiVersion", "").strip()
    if not version.startswith(("2", "3")):
        raise InputError(f"it is FMI {version or 'of no stated version'}. Export it as FMI 2 or 3.")
    try:
        return _describe(root, version).resized({})
    except (LookupError, ValueError) as error:
        raise InputError(f"its modelDescription.xml cannot be used: {error}. Export it again.") from error


def parse_xml(xml: bytes) -> Element:
    try:
        root = ElementTree.fromstring(xml)
    except (ElementTree.ParseError, LookupError, ValueError) as error:
        # Some exporters copy descriptions in as they are: in a legacy code page, with & or control characters.
        try:
            text = xml.decode("utf-8-sig")
        except UnicodeError:
            text = xml.decode("cp1252", errors="replace")
        text = re.sub(r"[\x00-\x08\x0b\x0c\x0e-\x1f]", " ", re.sub(r"&(?!#?\w+;)", "&amp;", text))
        try:
            root = ElementTree.fromstring(text.strip())
        except ElementTree.ParseError:
            raise InputError(f"its modelDescription.xml is not XML ({error}). Export it again.") from error
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
    return root


def _describe(root: Element, version: str) -> Description:
    is_fmi3 = version.startswith("3")
    types = {e.get("name"): e if is_fmi3 or not len(e) else e[0] for e in root.iterfind("TypeDefinitions/*")}
    elements = [e for e in root.iterfind("ModelVariables/*") if e.tag in DTYPES or e.tag == "ScalarVariable"]
    typed = [e if is_fmi3 else next((child for child in e if child.tag in DTYPES), e) for e in elements]
    units = {unit.get("name", "").strip(): _base_unit(unit) for unit in root.iterfind("UnitDefinitions/Unit")}
    listed = [_variable(outer, inner, types, units) for outer, inner in zip(elements, typed, strict=True)]
    variables: dict[str, Variable] = {}
    for variable in listed:
        first = variables.setdefault(variable.name, variable)
        if first.reference != variable.reference and {first.causality, variable.causality} & {"input", "output"}:
            raise ValueError(f"two variables are named '{variable.name}'")
    # FMI 2 points at a variable by its place in the list, and FMI 3 by its reference.
    names = {str(v.reference if is_fmi3 else place): v.name for place, v in enumerate(listed, 1)}

    def unknowns(fmi2_tag: str, fmi3_tag: str, *, needed: bool = False) -> Dependencies:
        found: dict[str, frozenset[str] | None] = {}
        for element in root.iterfind(f"ModelStructure/{fmi3_tag if is_fmi3 else f'{fmi2_tag}/Unknown'}"):
            key, needs = element.get("valueReference" if is_fmi3 else "index", "").strip(), element.get("dependencies")
            if key in names:
                is_known = needs is not None and all(need in names for need in needs.split())
                found[names[key]] = frozenset(names[need] for need in (needs or "").split()) if is_known else None
            elif needed:
                raise ValueError(f"its ModelStructure lists the variable {key}, which is not there")
        return found

    states = {
        variable.name: names[key]
        for variable, element in zip(listed, typed, strict=True)
        if (key := element.get("derivative", "").strip()) in names
    }
    derivatives = unknowns("Derivatives", "ContinuousStateDerivative", needed=True)
    if root.find("ModelStructure") is None:
        derivatives = dict.fromkeys(states)
    suggested = next(root.iterfind("DefaultExperiment"), Element(""))
    indicators = tuple(names[e.attrib["valueReference"]] for e in root.iterfind("ModelStructure/EventIndicator"))
    return Description(
        version=version,
        name=root.get("modelName", ""),
        text=root.get("description", ""),
        token=root.get("instantiationToken") or root.get("guid", ""),
        tool=root.get("generationTool", ""),
        interfaces={
            key: _interface(element)
            for key, tag in (("me", "ModelExchange"), ("cs", "CoSimulation"))
            for element in root.iterfind(tag)
        },
        experiment=Experiment(*(_number(suggested.get(k)) for k in ("startTime", "stopTime", "stepSize", "tolerance"))),
        log_categories=tuple(element.get("name", "") for element in root.iterfind("LogCategories/Category")),
        variables=variables,
        aliases={alias.get("name", ""): e.attrib["name"] for e in elements for alias in e.iterfind("Alias")}
        | {found[1]: name for name in states.values() if (found := _OUTPUT_STATE.fullmatch(name))},
        outputs=unknowns("Outputs", "Output"),
        derivatives=derivatives,
        initial_unknowns=unknowns("InitialUnknowns", "InitialUnknown"),
        states={name: state for name, state in states.items() if name in derivatives},
        indicators=indicators if is_fmi3 else int(root.get("numberOfEventIndicators") or 0),
    )


def _interface(element: Element) -> Interface:
    identifier = element.get("modelIdentifier", "")
    if not re.fullmatch(r"\w[^/\\]*", identifier):
        raise ValueError(f"'{identifier}' cannot be the modelIdentifier of its {element.tag}")
    sources = tuple(file.get("name", "") for file in element.iterfind("SourceFiles/File"))
    return Interface(identifier, {key.lower(): value for key, value in element.items()}, sources)


def _variable(
    outer: Element, inner: Element, types: Mapping[str | None, Element], units: Mapping[str, dict[str, float]]
) -> Variable:
    """FMI 2 has the type as an element within the variable's. In FMI 3 the two are one."""
    name, reference = outer.get("name"), outer.get("valueReference", "").strip()
    if not name or not reference.isdecimal() or inner.tag not in DTYPES:
        raise ValueError(f"the variable '{name}' lacks its name, type or valueReference")
    declared = types.get(inner.get("declaredType", ""), Element(""))
    attributes, dtype = declared.attrib | inner.attrib, DTYPES[inner.tag]
    causality = next((c for c in _CAUSALITIES if c.lower() == outer.get("causality", "").strip().lower()), "local")
    usual = "fixed" if "parameter" in causality.lower() else "continuous" if dtype is float else "discrete"
    variability = outer.get("variability", usual)
    is_given = causality in _PARAMETERS or variability == "constant"
    low, high, nominal = (_number(attributes.get(key)) for key in ("min", "max", "nominal"))
    dimensions = inner.findall("Dimension")
    return Variable(
        name=name,
        reference=int(reference),
        type=inner.tag,
        causality=causality,
        variability=variability,
        initial=outer.get("initial", "exact" if is_given else None),
        description=outer.get("description", ""),
        unit=attributes.get("unit", "").strip() or None,
        base_unit=units.get(attributes.get("unit", "").strip(), {}),
        difference=_is_true(attributes.get("relativeQuantity"))
        or "TemperatureDifference" in inner.get("declaredType", ""),
        start=_start(inner, dtype),
        min=-math.inf if low is None else low,
        max=math.inf if high is None else high,
        nominal=abs(nominal or 1.0),
        items={item.get("name", ""): int(item.get("value", n)) for n, item in enumerate(declared.iterfind("Item"), 1)},
        shape=tuple(int(dimension.get("start", 0)) for dimension in dimensions),
        sized_by={n: int(d.attrib["valueReference"]) for n, d in enumerate(dimensions) if "start" not in d.attrib},
        clocked=bool(outer.get("clocks")),
    )


def _base_unit(unit: Element) -> dict[str, float]:
    attributes = next(unit.iterfind("BaseUnit"), Element("")).attrib
    return {key: number for key, text in attributes.items() if (number := _number(text)) is not None}


def _start(element: Element, dtype: type) -> tuple[Value, ...]:
    text = element.get("start")
    if dtype is str:
        return tuple(start.get("value", "") for start in element.iterfind("Start")) if text is None else (text,)
    with contextlib.suppress(ValueError, OverflowError):
        return tuple(_is_true(word) if dtype is bool else dtype(float(word)) for word in (text or "").split())
    return ()


def _number(text: str | None) -> float | None:
    with contextlib.suppress(ValueError):
        if text and abs(number := float(text)) < _UNBOUNDED:
            return number
    return None


def _is_true(text: str | None) -> bool:
    return (text or "").strip().lower() in ("true", "1")

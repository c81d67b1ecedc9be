"""The modelDescription.xml of a built FMU (FMI 2.0, Model Exchange and Co-Simulation)."""

from importlib.metadata import version
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

from cosim.modelica.exporting.layout import Layout
from cosim.modelica.translating.symbols import Pace
from cosim.modelica.translating.variables import Variable
from cosim.support.units import si_definition

_VARIABILITY = {"constant": "constant", "parameter": "fixed", "calculatedParameter": "fixed"}
_LARGEST_INTEGER = 2**31 - 1


def model_description(layout: Layout, identifier: str, guid: str) -> bytes:
    flat = layout.system.variables.flat
    root = Element(
        "fmiModelDescription",
        fmiVersion="2.0",
        modelName=flat.name,
        guid=guid,
        generationTool=f"cosim built-in compiler {version('fmu-cosim')} (Rumoca {version('rumoca')})",
        variableNamingConvention="structured",
        numberOfEventIndicators=str(len(layout.system.dynamics.switches)),
    )
    shared = {
        "modelIdentifier": identifier,
        "canGetAndSetFMUstate": "true",
        "canSerializeFMUstate": "true",
        "canNotUseMemoryManagementFunctions": "true",
    }
    SubElement(root, "ModelExchange", shared)
    SubElement(root, "CoSimulation", shared, canHandleVariableCommunicationStepSize="true")

    enumerations: dict[tuple[str, ...], str] = {}
    variables = _variables(layout, enumerations)
    if units := sorted({unit for real in variables.iter("Real") if (unit := real.get("unit"))}):
        definitions = SubElement(root, "UnitDefinitions")
        for unit in units:
            element = SubElement(definitions, "Unit", name=unit)
            if definition := si_definition(unit):
                SubElement(element, "BaseUnit", {key: repr(value) for key, value in definition.items()})
    if enumerations:
        types = SubElement(root, "TypeDefinitions")
        for literals, name in enumerations.items():
            enumeration = SubElement(SubElement(types, "SimpleType", name=name), "Enumeration")
            for number, literal in enumerate(literals, 1):
                SubElement(enumeration, "Item", name=literal, value=str(number))
    root.append(variables)
    root.append(_structure(layout))
    ElementTree.indent(root)
    return bytes(ElementTree.tostring(root, encoding="UTF-8", xml_declaration=True))


def _variables(layout: Layout, enumerations: dict[tuple[str, ...], str]) -> Element:
    parent = Element("ModelVariables")
    variables, start = layout.system.variables, layout.system.start
    tunable = layout.tunable_parameters()
    calculated = ((v, value) for v, value in layout.others if v.kind == "calculatedParameter")
    tunable |= {variable.name for variable, value in calculated if layout.needs(value) & tunable}
    for variable in variables.all:
        is_held = variables.symbols.pace.get(variable.name) == Pace.HELD
        attributes = {
            "name": variable.name,
            "valueReference": str(layout.references[variable.name]),
            "description": variable.declaration.get("description"),
            "causality": "local" if variable.kind == "constant" else variable.kind,
            "variability": "tunable"
            if variable.name in tunable
            else "discrete"
            if is_held
            else _VARIABILITY.get(variable.kind),
            "initial": "exact" if variable.name in start.settable else None,
        }
        details = _details(layout, variable)
        if variable.literals:
            details["declaredType"] = enumerations.setdefault(variable.literals, f"Enumeration{len(enumerations) + 1}")
        SubElement(SubElement(parent, "ScalarVariable", _given(attributes)), variable.type, details)
    index = {variable.name: number for number, variable in enumerate(variables.all, 1)}
    for reference, state in enumerate(layout.states, layout.first_derivative):
        name, unit = f"der({state.name})", state.declaration.get("unit")
        rate = unit and f"({unit})/s".replace("(degC)", "K")
        element = SubElement(parent, "ScalarVariable", name=name, valueReference=str(reference))
        SubElement(element, "Real", _given({"unit": rate, "derivative": str(index[state.name])}))
    return parent


def _details(layout: Layout, variable: Variable) -> dict[str, str]:
    variables = layout.system.variables
    names = {"Real": ("min", "max", "nominal"), "Boolean": ()}.get(variable.type, ("min", "max"))
    numbers = {name: variables.number(variable, name) for name in names}
    if variable.name in layout.system.start.settable:
        numbers["start"] = layout.defaults[layout.system.start.settable[variable.name].name()]
    elif variable.name in layout.defaults:
        numbers["start"] = layout.defaults[variable.name]
    elif variable.kind == "constant":
        numbers["start"] = variables.symbols.number(variable.value)
    texts: dict[str, str | None] = {
        name: _text(value, variable.type) for name, value in numbers.items() if value is not None
    }
    if variable.type == "Real":
        texts |= {
            "unit": variable.declaration.get("unit"),
            "relativeQuantity": "true" if variable.is_difference else None,
        }
    return _given(texts)


def _text(value: float, kind: str) -> str:
    if kind == "Real":
        return repr(value).replace("inf", "INF").replace("nan", "NaN")
    return (
        str(bool(value)).lower()
        if kind == "Boolean"
        else str(round(max(min(value, _LARGEST_INTEGER), -_LARGEST_INTEGER)))
    )


def _structure(layout: Layout) -> Element:
    variables, dynamics, start = layout.system.variables, layout.system.dynamics, layout.system.start
    rates = {f"der({state.name})": value for state, value in zip(layout.states, dynamics.derivatives, strict=True)}
    index = {name: number for number, name in enumerate([*(v.name for v in variables.all), *rates], 1)}
    values = (
        {v.name: value for v, value in layout.outputs + layout.others}
        | {s.name: s.value for s in layout.states}
        | rates
    )
    outputs = [variable.name for variable in variables.of_kind("output")]

    # The knowns by their symbols. A start value that can be set is known under the name of its variable.
    knowns = {v.value.name(): index[v.name] for v in layout.states + layout.inputs}
    start_knowns = {v.name: index[v.name] for v in variables.of_kind("input", "parameter")}
    start_knowns |= {holder.name(): index[name] for name, holder in start.settable.items()}
    calculated = [v.name for v in (*layout.states, *variables.of_kind("calculatedParameter"))]
    unknown_at_start = sorted({*outputs, *rates, *calculated} - start.settable.keys(), key=index.__getitem__)

    parent = Element("ModelStructure")
    for tag, names, needs, among in (
        ("Outputs", outputs, layout.needs, knowns),
        ("Derivatives", list(rates), layout.needs, knowns),
        ("InitialUnknowns", unknown_at_start, layout.needs_at_start, start_knowns),
    ):
        section = SubElement(parent, tag) if names else parent
        for name in names:
            dependencies = sorted(among[need] for need in needs(values[name]) & among.keys())
            SubElement(section, "Unknown", index=str(index[name]), dependencies=" ".join(map(str, dependencies)))
    return parent


def _given(attributes: dict[str, str | None]) -> dict[str, str]:
    return {name: value for name, value in attributes.items() if value}

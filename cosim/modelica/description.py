"""The modelDescription.xml of a built FMU (FMI 2.0, Model Exchange and Co-Simulation)."""

from importlib.metadata import version
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

import casadi as ca

from cosim.modelica.codegen import tunable_parameters
from cosim.modelica.layout import Layout
from cosim.modelica.variables import Variable
from cosim.support.units import si_definition

_VARIABILITY = {"constant": "constant", "parameter": "fixed", "calculatedParameter": "fixed"}


def model_description(layout: Layout, identifier: str, guid: str) -> bytes:
    root = Element(
        "fmiModelDescription",
        fmiVersion="2.0",
        modelName=layout.ode.variables.flat.name,
        guid=guid,
        generationTool=f"cosim built-in compiler {version('fmu-cosim')} (Rumoca {version('rumoca')})",
        variableNamingConvention="structured",
        numberOfEventIndicators="0",
    )
    shared = {
        "modelIdentifier": identifier,
        "canGetAndSetFMUstate": "true",
        "canSerializeFMUstate": "true",
        "canNotUseMemoryManagementFunctions": "true",
    }
    SubElement(root, "ModelExchange", shared)
    SubElement(root, "CoSimulation", shared, canHandleVariableCommunicationStepSize="true")

    variables = _variables(layout)
    if units := sorted({unit for real in variables.iter("Real") if (unit := real.get("unit"))}):
        definitions = SubElement(root, "UnitDefinitions")
        for unit in units:
            element = SubElement(definitions, "Unit", name=unit)
            if definition := si_definition(unit):
                SubElement(element, "BaseUnit", {key: repr(value) for key, value in definition.items()})
    root.append(variables)
    root.append(_structure(layout, [element.attrib["name"] for element in variables]))
    ElementTree.indent(root)
    return bytes(ElementTree.tostring(root, encoding="UTF-8", xml_declaration=True))


def _variables(layout: Layout) -> Element:
    parent = Element("ModelVariables")
    declared = layout.ode.variables.all
    tunable = tunable_parameters(layout)
    tunable |= {v.name for v, value in layout.others if v.kind == "calculatedParameter" and _needs(value) & tunable}
    for variable in declared:
        attributes = {
            "name": variable.name,
            "valueReference": str(layout.references[variable.name]),
            "description": variable.declaration["description"],
            "causality": "local" if variable.kind == "constant" else variable.kind,
            "variability": "tunable" if variable.name in tunable else _VARIABILITY.get(variable.kind),
        }
        SubElement(SubElement(parent, "ScalarVariable", _given(attributes)), "Real", _real(layout, variable))
    index = {variable.name: number for number, variable in enumerate(declared, 1)}
    for state in layout.ode.states:
        name, unit = f"der({state.name})", state.declaration["unit"]
        rate = unit and f"({unit})/s".replace("(degC)", "K")
        element = SubElement(parent, "ScalarVariable", name=name, valueReference=str(layout.references[name]))
        SubElement(element, "Real", _given({"unit": rate, "derivative": str(index[state.name])}))
    return parent


def _real(layout: Layout, variable: Variable) -> dict[str, str]:
    numbers = {name: layout.attribute(variable, name) for name in ("min", "max", "nominal")}
    if variable.kind == "input":
        numbers["start"] = layout.attribute(variable, "start") or 0.0
    elif variable.kind in ("parameter", "constant"):
        numbers["start"] = layout.attribute(variable, "binding")
    unit = variable.declaration["unit"] or ("1" if variable.declaration["is_discrete_type"] else None)
    return _given({"unit": unit, **{name: repr(value) for name, value in numbers.items() if value is not None}})


def _structure(layout: Layout, names: list[str]) -> Element:
    ode = layout.ode
    index = {name: number for number, name in enumerate(names, 1)}
    known = {variable.name for variable in ode.states + layout.inputs}
    outputs = {variable.name: value for variable, value in layout.outputs}
    outputs |= {state.name: state.value for state in ode.states if state.kind == "output"}
    derivatives = {f"der({state.name})": value for state, value in zip(ode.states, ode.derivatives, strict=True)}
    starts = dict(zip((state.name for state in ode.states), ode.initial_states, strict=True))
    calculated = [*starts, *(variable.name for variable in ode.variables.of_kind("calculatedParameter"))]

    def add(section: Element, name: str, value: ca.SX, among: set[str]) -> None:
        needs = sorted(index[need] for need in _needs(value) & among)
        SubElement(section, "Unknown", index=str(index[name]), dependencies=" ".join(map(str, needs)))

    parent = Element("ModelStructure")
    for tag, unknowns in (
        ("Outputs", dict(sorted(outputs.items(), key=lambda o: index[o[0]]))),
        ("Derivatives", derivatives),
    ):
        if unknowns:
            section = SubElement(parent, tag)
            for name, value in unknowns.items():
                add(section, name, value, known)
    if initial := sorted({*outputs, *derivatives, *calculated}, key=index.__getitem__):
        section = SubElement(parent, "InitialUnknowns")
        given = {variable.name for variable in layout.inputs + layout.parameters}
        for name in initial:
            if name in starts:
                add(section, name, starts[name], given)
            else:
                SubElement(section, "Unknown", index=str(index[name]))
    return parent


def _needs(value: ca.SX) -> set[str]:
    return {symbol.name() for symbol in ca.symvar(value)}


def _given(attributes: dict[str, str | None]) -> dict[str, str]:
    return {name: value for name, value in attributes.items() if value}

"""An FMU's variables as ports."""

from fmpy.model_description import ModelDescription, ModelVariable

from cosim.ports import Port

_UNSUPPORTED_TYPES = ("String", "Binary", "Clock")


def is_supported(variable: ModelVariable) -> bool:
    return variable.type not in _UNSUPPORTED_TYPES and not variable.dimensions


def variables_with(description: ModelDescription, causality: str) -> dict[str, ModelVariable]:
    return {v.name: v for v in description.modelVariables if v.causality == causality and is_supported(v)}


def dtype_of(variable: ModelVariable) -> type:
    return {"Real": float, "Float32": float, "Float64": float, "Boolean": bool}.get(variable.type, int)


def port_of(variable: ModelVariable) -> Port:
    def declared(name: str) -> str | None:
        value: str | None = getattr(variable, name, None) or getattr(variable.declaredType, name, None)
        return value

    # A solver may overshoot an output's bound by its tolerance, so only inputs are held to theirs.
    low, high = (declared(side) if variable.causality == "input" else None for side in ("min", "max"))
    return Port(
        declared("unit"),
        variable.description or "",
        dtype=dtype_of(variable),
        min=None if low is None else float(low),
        max=None if high is None else float(high),
        difference=str(declared("relativeQuantity")).lower() in ("true", "1"),
    )

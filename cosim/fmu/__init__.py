"""FMUs as components.

`adapter` holds the components. Each drives a `simulation`, in this process or through `isolation` in another.
That is an `instance` (the FMI calls), its `channel`s (values in and out) and a stepper: `cosimulation`, or
`exchange` with a `solver` (`cvode`, or else `radau`) on the FMU's `equations`. Before that,
`archive`, `description`, `parameters`, `method`,
`port_choice`, `binary` and `processors` read the file and settle how to run it. `means` averages outputs over a step.
`openmodelica` meets that exporter's ways, with `openmodelica_equations` and `printing`.
`crashes` names an FMU that takes the process down.

It may use `modelica`, `components`, `config` and `support`.
"""

"""From solved equations to an FMU: `layout` places the values, `codegen` and `c_text` write the C, `description`
writes the XML, and `package` compiles it all with `runtime/`, which has the FMI functions and the solvers.
"""

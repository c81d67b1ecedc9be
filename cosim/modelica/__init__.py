"""The built-in route from Modelica to an FMU.

`sources` gathers the files, `flat` has Rumoca flatten them, `expressions` and `functions` turn the result into CasADi,
`ode` sorts it into an explicit ODE, and `package` compiles that with `runtime/` into an FMU.
"""

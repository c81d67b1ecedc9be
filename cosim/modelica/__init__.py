"""From Modelica to an FMU. `sources` gathers the files, and `builder` chooses one of two routes.

`openmodelica` writes the export script and checks the result, and `omc` finds and runs that compiler.
`table_files` packs a model's data into that FMU, and `standard_library` downloads the library for both routes.

In the built-in route, `flat` has Rumoca flatten the files, `expressions` and `functions` turn the result into CasADi,
`ode` sorts it into an explicit ODE, and `package` compiles that with `runtime/` into an FMU.

Rumoca drops some constructs without a word, so the source is read a second time: `syntax` parses it, `lookup` and
`instances` say what it means, `nesting` rewrites what can be saved, and `pitfalls` and `audit` refuse the rest.

It may use `components`, `config` and `support`.
"""

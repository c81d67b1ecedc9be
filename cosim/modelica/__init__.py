"""From Modelica to an FMU. `sources` gathers the files, and `builder` chooses one of two routes.

`openmodelica` writes the export script and checks the result, and `omc` finds and runs that compiler.
`table_files` packs a model's data into that FMU, and `standard_library` downloads the library for both routes.

The built-in route goes through the folders `reading`, `translating`, `solving` and `exporting`, in that order.
`model_equations` leaves it before the export, with CasADi functions.

It may use `components`, `config` and `support`.
"""

"""Users' data with a time column, as historians, spreadsheets, exchanges and other tools save it.

`sources` opens any format as a `sheet`: text through `delimited` and `header`, the rest through `frames`, `weather` and
`modelica_files`. `long_format` finds a historian's tags. `time_columns`, `times`, `stamps` and `dates` read the time;
`numbers` and `bad_values` read the rest. `data_table` joins these, `resampling` puts the rows on an even step, and
`disturbance` puts them on the bus.

Importing any of these loads pandas, so other folders import them late.

It may use `log` and the layers below it.
"""

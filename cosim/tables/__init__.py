"""CSV files with a time column, as people and spreadsheets save them.

`sheet` splits a file into cells under a `header`; `numbers`, `times` and `dates` read them; `CsvTable` joins these, and
`disturbance` puts one on the bus.

It may use `components`, `config` and `support`.
"""

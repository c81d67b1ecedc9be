"""From a flat model to scalar equations in CasADi, which `dae` collects.

`variables` gives each variable a symbol or a value. `expressions`, `operators`, `algorithms` and `tables` compute with
them, and note in `events` each condition, pre(), delay and assert that they meet. `connections` checks
that Rumoca has joined the connectors that the source names, and `redeclared` that it has taken the right classes.
"""

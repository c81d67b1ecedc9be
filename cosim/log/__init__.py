"""The HDF5 log of a run: `writer` streams it, `reader` opens it, `kpis` reduces it, `export` makes a table of it,
and `notebook` shows it.

It may use `master` and the layers below it.
"""

"""The HDF5 log of a run: `writer` streams it, `reader` opens it, `kpis` reduces it, and `export` makes a table of it.

It may use `master` and the layers below it.
"""

"""The HDF5 log of a run: `writer` streams it, `reader` opens it, `kpis` reduces it, `export` makes a table of it,
and `notebook` shows it. `twin` keeps its file whole, and learns from `open_files` when a reader has let go.

It may use `master` and the layers below it.
"""

"""The HDF5 log of a run: `writer` streams it, `reader` opens it, `export` makes a CSV file of it."""

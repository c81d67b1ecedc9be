"""Many runs of one scenario.

`workflow` leads. `cases` says what to run, and `store` keeps what has run. A case always runs in a `worker`, which
`process` starts and watches. `local` has those here, and `cluster` has `remote` start them on Dask's workers, with the
files that `needs` found.

It may use `reporting`, `running` and the layers below them.
"""

"""First steps on a new plant or machine: `inspection` with its check of `accuracy`, `scaffold`, and `doctor`.

It may use `running` and the layers below it.
"""

"""The HTML reports: `page` is that of one run or a few, and `many` that of a `case_table`, such as a sweep's.

`panels` groups the signals, `charts` makes figures of them from `traces`, and `rendering` fills the templates.
`story` sums up what supervisors did.

It may use `log` and the layers below it.
"""

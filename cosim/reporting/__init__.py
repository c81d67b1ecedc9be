"""The HTML reports: `page` is that of one run or a few, and `many` that of a sweep.

`panels` groups the signals, `charts` makes figures of them from `traces`, and `rendering` fills the templates.
"""

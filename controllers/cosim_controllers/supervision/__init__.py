"""Adapting a controller: `supervisor` is the paper's state machine, over `qlearning` and `reidentification`.

`field` is the one for the field. Its `course` chooses among `remedies`, which join `tuner` and `refitting` to the loop.

It may use every folder but `commands`.
"""

"""Adapting a controller: `supervisor` is the state machine, over `qlearning` and `reidentification`.

It may use every folder but `commands`.
"""

"""From equations to assignments. `system` runs all the steps from the source files on.

`index_reduction` chooses the states, `sorting` orders the equations and tears their loops, `dynamics` does both for the
run, and `initial` for its start.
"""

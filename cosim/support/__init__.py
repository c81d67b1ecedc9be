"""Small tools that know nothing of a run: errors, units, durations, files, the cache, C, processes, progress bars.

It may use no other folder.
"""

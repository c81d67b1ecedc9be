"""Small tools that know nothing of a run: errors, units, durations, files, size limits, the cache, C, progress bars.

It may use no other folder.
"""

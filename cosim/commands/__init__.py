"""The command line: `main` starts it, `app` gathers the commands, and `terminal` prints their tables.

Each command is a thin layer over a Python call, and imports it late so that `--help` is quick.

It may use every other folder.
"""

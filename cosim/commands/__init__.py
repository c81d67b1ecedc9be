"""The commands. Each is a thin layer over a Python call, and imports it late so that `--help` is quick."""

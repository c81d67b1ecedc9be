"""Strict `settings` from `toml_files`, and finding what they name: `plugins`, `shipped_files` and the `catalogue`.

It may use `support`.
"""

"""Small tools: calling C, and versioned JSON files.

It may use no other folder.
"""

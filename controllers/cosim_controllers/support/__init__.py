"""Small tools: calling C, versioned JSON files, and opening users' data.

It may use no other folder.
"""

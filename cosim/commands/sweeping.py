"""The command for many runs."""

from cosim.commands.options import Commands

COMMANDS: Commands = {}

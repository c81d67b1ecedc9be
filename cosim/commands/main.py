"""The entry point of the command line. It imports next to nothing, so that Ctrl-C is handled from the first moment."""

import sys


def main(arguments: list[str] | None = None) -> None:
    """Exit with 0 on success, 2 for bad input, 1 for a failure and 130 after Ctrl-C."""
    try:
        from cosim.commands.app import execute

        execute(sys.argv[1:] if arguments is None else arguments)
    except (KeyboardInterrupt, RuntimeError) as error:
        # Python wraps what is raised while it makes a class in a RuntimeError.
        if isinstance(error, RuntimeError) and not isinstance(error.__cause__, KeyboardInterrupt):
            raise
        sys.exit(130)

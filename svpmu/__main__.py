"""Starts the `svpmu` command, once it is sure that the `service` on Python's path is ours."""

import sys

from svpmu import _hidden

_EXIT_BAD_INPUT = 2


def main() -> None:
    try:
        _hidden.check()
    except ImportError as error:
        print(f"svpmu: {error}", file=sys.stderr)
        sys.exit(_EXIT_BAD_INPUT)
    from service import cli

    cli.main()


if __name__ == "__main__":
    main()

"""The error that ends a command."""

from bewley_client.text import printable


class CommandError(Exception):
    """Printed without a traceback."""

    def __str__(self) -> str:
        return printable(super().__str__())

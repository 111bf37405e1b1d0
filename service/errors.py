"""The error that ends a command."""


class CommandError(Exception):
    """Printed as it is, without a traceback."""

"""`python -m bewley` runs the installed command, which belongs to the service."""

import sys
from importlib.metadata import entry_points

if __name__ == "__main__":
    sys.exit(entry_points(group="console_scripts")["bewley"].load()())

"""`python -m bewley`, the same as the command."""

import sys

import bewley._beside
from service.__main__ import run

if __name__ == "__main__":
    bewley._beside.load("worker")
    sys.exit(run())

"""The `bewley` command's start."""

import gc
import os
import sys


def run() -> int:
    # Loading makes millions of objects that all last, and at Python's own pace a fifth of it is spent collecting.
    gc.set_threshold(200_000 if sys.argv[1:2] == ["solve"] else gc.get_threshold()[0])
    os.environ["PYTHONSAFEPATH"] = "1"  # so that no process of ours imports a file from the user's folder
    from bewley_service.cli import main

    status = main()
    gc.freeze()  # nor need they be searched on the way out
    return status


if __name__ == "__main__":
    sys.exit(run())

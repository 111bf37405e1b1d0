"""The program of a spare process, which solves trials for `studies/idle_cores.py`. Each message is a line of JSON."""

import json
import os
import sys
import threading
from collections import Counter
from queue import SimpleQueue
from typing import NoReturn

from bewley.models.validation import parse_spec
from bewley.running import run
from bewley.runtime.progress import Monitor
from bewley.studies.study import Study, encode, shared_through, solve_trials
from bewley.version import __version__
from bewley_client.results.tree import Tree


def main() -> None:
    messages, replies = SimpleQueue[Tree](), os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # so that nothing a library prints is taken for a reply

    def listen() -> None:
        try:
            for line in sys.stdin.buffer:
                messages.put(json.loads(line))
        finally:
            os._exit(0)  # The parent is gone, even if it was killed.

    def serve(study: Study, monitor: Monitor) -> NoReturn:
        reply: Tree = {}
        while True:
            replies.write(encode(reply) + b"\n")
            replies.flush()
            trial, before = messages.get(), Counter(monitor.iterations)
            (outcome,) = solve_trials(study, [trial], monitor)
            reply = {"outcome": outcome, "iterations": Counter(monitor.iterations) - before}

    threading.Thread(target=listen, daemon=True).start()
    try:
        if (first := messages.get())["version"] == __version__:
            with shared_through(serve):
                run(parse_spec(first["spec"]), None)
    finally:
        os._exit(1)  # The parent solves the trial itself, and so raises its error.


if __name__ == "__main__":
    main()

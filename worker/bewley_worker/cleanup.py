"""The thread that removes the files which no job wants. A slow store must not delay the renewal of leases."""

import logging
import time
from contextlib import suppress

from bewley_worker.job_store import JobStore
from bewley_worker.logs import first_line
from bewley_worker.results import UnreachableError

_TICK_SECONDS = 0.5

log = logging.getLogger("bewley.cleanup")


class FileCleanup:
    """Also learns the name of the worker's result store, and if it `advertises`, tells Redis where that folder is."""

    def __init__(self, store: JobStore, *, advertises: bool) -> None:
        self._store, self._advertises = store, advertises
        self.identity = ""
        """Of the worker's own store, once that has been reached."""

    def run(self) -> None:
        is_failing = False
        while True:
            try:
                self._tick()
                is_failing = False
            except Exception as error:
                if not is_failing:
                    log.warning("cannot reach the result store, and will keep trying: %s", first_line(error))
                is_failing = True
            time.sleep(_TICK_SECONDS)

    def _tick(self) -> None:
        results = self._store.results
        self.identity = results.identity()
        if self._advertises:
            results.advertise()
        for each in results.stores():
            with suppress(UnreachableError):  # another machine's
                while self._store.remove_unwanted(each):
                    pass

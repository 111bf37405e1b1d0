"""The thread that removes the files which no job wants. It is not the keeper, whom a slow store must not delay."""

import logging
import time
from contextlib import suppress

from bewley_worker.logs import first_line
from bewley_worker.results import UnreachableError
from bewley_worker.store import Store

_TICK_SECONDS = 0.5

log = logging.getLogger("bewley.janitor")


class Janitor:
    def __init__(self, store: Store, *, advertises: bool) -> None:
        self._store, self._advertises = store, advertises
        self.identity = ""
        """Of the worker's own store, once that has been reached."""

    def run(self) -> None:
        is_failing = False
        while True:
            try:
                self._tidy()
                is_failing = False
            except Exception as error:
                if not is_failing:
                    log.warning("cannot reach the result store, and will keep trying: %s", first_line(error))
                is_failing = True
            time.sleep(_TICK_SECONDS)

    def _tidy(self) -> None:
        results = self._store.results
        self.identity = results.identity()
        if self._advertises:
            results.advertise()
        for each in results.stores():
            with suppress(UnreachableError):  # another machine's
                while self._store.remove_unwanted(each):
                    pass

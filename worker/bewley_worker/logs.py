"""One log format for every process: JSON lines, or plain ones on a terminal."""

import logging
import re
import sys
from datetime import UTC, datetime

import orjson

# Fields that a caller may give as `extra`.
_FIELDS = ("job", "part", "outcome", "seconds")
_PASSWORD = re.compile(r"(?<=://)[^/\s]*(?=@)|(?<=[?&]password=)[^&\s]*|(?<=_key=)[^&\s]*")


class Formatter(logging.Formatter):
    def __init__(self, *, as_json: bool) -> None:
        super().__init__()
        self._as_json = as_json

    def format(self, record: logging.LogRecord) -> str:
        time = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        message = _PASSWORD.sub("***", super().format(record))  # a library may quote the store's URL
        fields = {name: getattr(record, name) for name in _FIELDS if hasattr(record, name)}
        if not self._as_json:
            details = "".join(f" {name}={value}" for name, value in fields.items())
            return f"{time} {record.levelname} {record.name}: {message}{details}"
        head = {"time": time, "level": record.levelname, "logger": record.name, "pid": record.process}
        return orjson.dumps(head | {"message": message.encode(errors="replace").decode()} | fields).decode()


def configure_logging() -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(Formatter(as_json=not sys.stderr.isatty()))
    logging.basicConfig(level=logging.WARNING, handlers=[handler])
    logging.getLogger("multiprocessing").handlers = [handler]  # the pool's, which does not propagate
    logging.captureWarnings(True)
    logging.getLogger("bewley").setLevel(logging.INFO)
    # The pool has already said so in one line, and the traceback is only Celery's own.
    logging.getLogger("celery.worker.request").addFilter(
        lambda record: "WorkerLostError" not in record.getMessage()
    )


def first_line(error: Exception) -> str:
    return f"{type(error).__name__}: {error}".splitlines()[0]

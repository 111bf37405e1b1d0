"""The Celery app. A message carries only a job's id: the record in Redis is the truth."""

import ssl
from importlib import import_module
from typing import Any
from urllib.parse import quote

from celery import Celery
from celery.loaders.app import AppLoader

from bewley_worker.connections import is_encrypted, options_of
from bewley_worker.records import PREFIX

# The task and its two queues. jobs.lua, which sends the messages, knows their names too.
TASK_NAME = "bewley.solve"
QUICK, LONG = "quick", "long"
# A quick job waits behind others of its queue, so each may add only this much to its wait.
_QUICK_COST_SECONDS = 0.25
_BROKER_PREFIX = f"{PREFIX}celery:"


def queue_for(cost_seconds: float) -> str:
    return QUICK if cost_seconds <= _QUICK_COST_SECONDS else LONG


class _Loader(AppLoader):
    def import_from_cwd(self, module: str, *_: Any, **__: Any) -> Any:
        """Celery's looks in the current folder first, where a user's file could stand in for any module."""
        return import_module(module)


def create_broker(redis_url: str, results_url: str | None) -> Celery:
    # Kombu reads a URL's options in its own way, so it is given none.
    options = options_of(redis_url)
    user = ":".join(quote(options.get(name, ""), safe="") for name in ("username", "password"))
    host = f"[{options['host']}]" if ":" in options["host"] else options["host"]
    address = f"{redis_url.partition(':')[0]}://{user}@{host}:{options['port']}/{options['db']}"
    tls = {name: value for name, value in options.items() if name.startswith("ssl_")}
    app = Celery("bewley", set_as_current=False, loader=_Loader, include=["bewley_worker.task"])
    app.conf.update(
        # Not broker_url, which another project's CELERY_BROKER_URL would override.
        broker_read_url=address,
        broker_write_url=address,
        broker_use_ssl=is_encrypted(redis_url) and {"ssl_cert_reqs": ssl.CERT_REQUIRED} | tls,
        bewley_urls=(redis_url, results_url),
        broker_transport_options={
            "global_keyprefix": _BROKER_PREFIX,
            "socket_connect_timeout": 5,
            "socket_timeout": 5,
            "max_retries": 0,
            # Leases do this job. Celery's own record of a delivery would also fail in a full store.
            "ack_emulation": False,
            # How soon a worker that had no room for a long job looks at that queue again.
            "polling_interval": 0.1,
        },
        broker_connection_max_retries=None,
        broker_channel_error_retry=True,
        task_default_queue=QUICK,
        task_serializer="json",
        accept_content=["json"],
        task_ignore_result=True,
        worker_disable_prefetch=True,
        worker_enable_prefetch_count_reduction=False,
        worker_enable_remote_control=False,
        # A process that has run a parallel kernel aborts in a forked child.
        worker_pool_start_method="spawn",
        # A new process may have every kernel to compile.
        worker_proc_alive_timeout=900,
    )
    return app

"""Wakes the callers who wait on a job, all over one subscription."""

import asyncio
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from redis import RedisError
from redis.asyncio import Redis

from bewley_worker.records import PREFIX

_RECONNECT_SECONDS = 0.2


class Changes:
    def __init__(self, redis: Redis) -> None:
        self._redis = redis
        self._waiters: dict[str, set[asyncio.Event]] = {}

    @contextmanager
    def of(self, job_id: str, *, only_end: bool) -> Iterator[asyncio.Event]:
        """An event that is set whenever the job may have changed, or only when it may have ended."""
        topic = f"{job_id}:ended" if only_end else job_id
        event = asyncio.Event()
        waiters = self._waiters.setdefault(topic, set())
        waiters.add(event)
        try:
            yield event
        finally:
            waiters.remove(event)
            if not waiters:
                del self._waiters[topic]

    def wake_all(self) -> None:
        for topic in self._waiters:
            self._wake(topic)

    async def listen(self) -> None:
        while True:
            with suppress(RedisError, OSError):
                async with self._redis.pubsub() as subscription:
                    await subscription.subscribe(f"{PREFIX}changes")
                    while True:
                        message = await subscription.get_message(timeout=60)
                        if message is None:
                            await subscription.ping()
                        elif message["type"] == "message":
                            self._wake(message["data"].decode())
                        else:  # subscribed anew, and what came before is lost
                            self.wake_all()
            self.wake_all()  # with no subscription, as for a user who lacks the right, waiters must look
            await asyncio.sleep(_RECONNECT_SECONDS)

    def _wake(self, topic: str) -> None:
        for event in self._waiters.get(topic, ()):
            event.set()

"""The job store's counts as Prometheus metrics."""

from collections.abc import Iterator

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily, Metric
from prometheus_client.registry import Collector

from bewley_worker.jobs import Census

_DECADES = range(-2, 4)


class CensusMetrics(Collector):
    def __init__(self, census: Census, is_store_up: bool) -> None:
        self._census, self._is_store_up = census, is_store_up

    def collect(self) -> Iterator[Metric]:
        census = self._census
        yield GaugeMetricFamily("bewley_jobs_queued", "Jobs that wait for a worker.", census.queued)
        yield GaugeMetricFamily("bewley_jobs_running", "Jobs that are being solved.", census.running)
        yield GaugeMetricFamily("bewley_workers", "Workers that have a warm process.", len(census.workers))
        for name, meaning, number in (
            ("up", "Whether this API reaches the workers' result store.", self._is_store_up),
            ("files", "Files in the result store.", census.totals.get("files", 0)),
            ("bytes", "Their size.", census.totals.get("bytes", 0)),
            ("waiting", "Solved jobs that have not yet committed.", census.storing),
        ):
            yield GaugeMetricFamily(f"bewley_result_store_{name}", meaning, number)
        errors = census.totals.get("store_errors", 0)
        yield CounterMetricFamily("bewley_result_store_errors", "Writes that had to be tried again.", errors)

        ended = CounterMetricFamily("bewley_jobs_ended", "Jobs that have ended.", labels=["outcome"])
        for outcome, count in sorted(self._totals("outcome:").items()):
            ended.add_metric([outcome], count)
        yield ended

        counts = {int(decade): count for decade, count in self._totals("decade:").items()}
        buckets = [
            (str(10.0**top), sum(n for decade, n in counts.items() if decade <= top)) for top in _DECADES
        ]
        yield HistogramMetricFamily(
            "bewley_job_duration_seconds",
            "From the start of a job's last attempt to its end.",
            buckets=[*buckets, ("+Inf", sum(counts.values()))],
            sum_value=census.totals.get("seconds", 0),
        )

    def _totals(self, prefix: str) -> dict[str, float]:
        return {
            name.removeprefix(prefix): n for name, n in self._census.totals.items() if name.startswith(prefix)
        }

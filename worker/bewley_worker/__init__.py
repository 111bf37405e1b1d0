"""Jobs: their record in Redis, the Celery workers that solve them, and the leases that outlive a crash."""

"""Jobs: their record in Redis, the Celery workers that solve them, and the leases that outlive a crash.

jobs.lua makes every change to a job. The API calls it through jobs.py, and a worker through job_store.py.
run.py starts a worker: a pool of processes (pool.py) that each run task.py, with threads that renew their leases
(leases.py) and remove unwanted files (cleanup.py). rounds.py shares a study among the workers. Results lie in a
result store (result_store.py), and results.py finds them there.
"""

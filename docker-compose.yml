# docker compose up --build --scale worker=2
name: bewley

x-bewley: &bewley
  build: .
  init: true
  restart: unless-stopped
  volumes:
    - results:/var/lib/bewley/results
  depends_on:
    redis:
      condition: service_healthy

services:
  redis:
    image: redis:7.4-alpine
    # Redis writes 4GiB as 4GB.
    command:
      - sh
      - -c
      - >-
        exec docker-entrypoint.sh redis-server --appendonly yes --appendfsync always --save ''
        --rdbcompression no --auto-aof-rewrite-min-size 256mb --maxmemory-policy noeviction
        --maxmemory "$$(echo '${BEWLEY_MAX_STORE_BYTES:-4GiB}' | tr -d 'i ')"
    restart: unless-stopped
    volumes:
      - jobs:/data
    healthcheck:
      test: ["CMD-SHELL", "redis-cli ping | grep -q PONG"]
      interval: 2s
      retries: 60

  api:
    <<: *bewley
    command: ["bewley", "api"]
    environment:
      BEWLEY_REDIS_URL: redis://redis:6379/0
      BEWLEY_RESULTS_URL: ${BEWLEY_RESULTS_URL:-/var/lib/bewley/results}
      BEWLEY_API_KEYS: ${BEWLEY_API_KEYS:-}
      BEWLEY_KEEP_SECONDS: ${BEWLEY_KEEP_SECONDS:-}
      BEWLEY_MAX_BODY_BYTES: ${BEWLEY_MAX_BODY_BYTES:-}
      BEWLEY_ALLOWED_HOSTS: ${BEWLEY_ALLOWED_HOSTS:-}
      BEWLEY_MAX_COST_SECONDS: ${BEWLEY_MAX_COST_SECONDS:-}
      BEWLEY_ROOT_PATH: ${BEWLEY_ROOT_PATH:-}
      BEWLEY_MAX_QUEUED: ${BEWLEY_MAX_QUEUED:-}
    ports:
      - "127.0.0.1:${BEWLEY_PORT:-8000}:8000"

  worker:
    <<: *bewley
    command: ["bewley", "worker"]
    environment:
      BEWLEY_REDIS_URL: redis://redis:6379/0
      BEWLEY_RESULTS_URL: ${BEWLEY_RESULTS_URL:-/var/lib/bewley/results}
      BEWLEY_WORKERS: ${BEWLEY_WORKERS:-2}
      BEWLEY_QUICK_WORKERS: ${BEWLEY_QUICK_WORKERS:-}
      BEWLEY_MAX_JOB_SECONDS: ${BEWLEY_MAX_JOB_SECONDS:-}
      BEWLEY_MAX_JOB_BYTES: ${BEWLEY_MAX_JOB_BYTES:-}
      BEWLEY_MAX_RESULT_BYTES: ${BEWLEY_MAX_RESULT_BYTES:-}
    # Longer than a worker takes to drain.
    stop_grace_period: 35s
    # A worker has no port. The API's /readyz says whether one is there.
    healthcheck:
      disable: true

volumes:
  jobs:
  results:

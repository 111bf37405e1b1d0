FROM python:3.11-slim-bookworm

ENV PYTHONUNBUFFERED=1 \
    NUMBA_CACHE_DIR=/var/cache/bewley \
    MPLCONFIGDIR=/var/cache/bewley/plots \
    BEWLEY_HOST=0.0.0.0 \
    BEWLEY_PORT=8000 \
    BEWLEY_DATA_DIR=/var/lib/bewley

# Unpinned, since Debian keeps only its latest fix of a release.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install -y --no-install-recommends redis-server \
    && rm -rf /var/lib/apt/lists/*

WORKDIR /usr/src/bewley
COPY pyproject.toml constraints.txt README.md LICENSE ./
COPY client client
COPY solvers solvers
COPY worker worker
COPY service service
RUN pip install --no-cache-dir --constraint constraints.txt .

# Some platforms run an image as any user, in the group 0. No other user may read specs or results.
RUN useradd --uid 10001 --create-home bewley \
    && install -d -o bewley -g root -m 2775 /var/cache/bewley \
    && install -d -o bewley -g root -m 2770 /var/lib/bewley /var/lib/bewley/results
USER 10001
WORKDIR /var/lib/bewley

# Compile the kernels now, so that a container starts warm. Numba reads only a cache that it may write to.
RUN python -c "from bewley.warmup import warm_up; warm_up()" && chmod -R g+w "$NUMBA_CACHE_DIR"

EXPOSE 8000
# On a processor unlike the builder's, the kernels compile again.
HEALTHCHECK --interval=10s --timeout=5s --start-period=180s \
    CMD ["python", "-c", "import os, httpx; httpx.get(f'http://127.0.0.1:{os.environ[\"BEWLEY_PORT\"]}/readyz', trust_env=False).raise_for_status()"]
CMD ["bewley", "serve"]

# One image for the API, the Ray head and the Ray workers. Build it from the repository's root:
#   docker build -f deploy/Dockerfile -t mcfusion:0.1.0 .
FROM python:3.11-slim-bookworm AS build

# A further requirement, such as `ray[default]` for Ray jobs.
ARG ALSO=
WORKDIR /source
COPY pyproject.toml constraints.txt README.md LICENSE ./
COPY core core
COPY workers workers
COPY coordinator coordinator
COPY services services
RUN python -m venv /opt/mcfusion \
    && /opt/mcfusion/bin/pip install --no-cache-dir --constraint constraints.txt . ${ALSO:+"$ALSO"}

FROM python:3.11-slim-bookworm

COPY --from=build /opt/mcfusion /opt/mcfusion
# KubeRay starts Ray from a login shell, which resets PATH, hence the links. Without the file
# ray_bootstrap_config.yaml, a Ray head asks the cloud metadata addresses where it is.
RUN ln -s /opt/mcfusion/bin/ray /opt/mcfusion/bin/mcfusion /usr/local/bin/ \
    && useradd --create-home --uid 10001 mcfusion \
    && install -d -o mcfusion -g mcfusion /data /state \
    && echo '{}' > /home/mcfusion/ray_bootstrap_config.yaml

# `ray start` reports that usage reports are off, unless it has no address to report to. The
# MALLOC settings let one batch reuse the memory of the last.
ENV HOME=/home/mcfusion \
    MALLOC_MMAP_THRESHOLD_=33554432 \
    MALLOC_TRIM_THRESHOLD_=67108864 \
    NUMBA_CACHE_DIR=/home/mcfusion/.cache/numba \
    RAY_AUTH_MODE=token \
    RAY_USAGE_STATS_ENABLED=0 \
    RAY_USAGE_STATS_REPORT_URL=nowhere

USER 10001
WORKDIR /home/mcfusion
# Compiled now, so that no job waits for it on this kind of CPU.
RUN /opt/mcfusion/bin/python -c "from mcfusion_workers.runtime.startup import prepare; prepare()"

EXPOSE 8000
CMD ["mcfusion", "serve", "--host", "0.0.0.0", "--state", "/state", "--data-root", "/data"]

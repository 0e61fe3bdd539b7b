# Any Debian-like image with Python 3.11 or later and its venv module will do.
ARG BASE_IMAGE=python:3.12-slim-bookworm

FROM ${BASE_IMAGE} AS build
# To build without an index, mount a folder of wheels and set these two.
ARG PIP_NO_INDEX
ARG PIP_FIND_LINKS
COPY . /src
# Numba's cache is stamped with its sources' times, and image layers keep only whole seconds of those.
RUN python3 -m venv /opt/ddfc \
    && /opt/ddfc/bin/pip install --no-cache-dir --no-compile /src \
    && find /opt/ddfc -name '*.py' -exec touch --date=@1700000000 {} + \
    && /opt/ddfc/bin/python -m compileall -q -j 0 /opt/ddfc/lib

FROM ${BASE_IMAGE}
# The cache is keyed by processor too. "generic" runs anywhere, and gives the same bits on every host of an
# architecture. A name such as x86-64-v3 is faster for large networks, and needs such a processor.
ARG KERNEL_CPU=generic
ENV PATH=/opt/ddfc/bin:$PATH \
    NUMBA_CACHE_DIR=/var/cache/ddfc \
    NUMBA_CPU_NAME=${KERNEL_CPU} \
    NUMBA_CPU_FEATURES="" \
    DDFC_LISTEN=0.0.0.0:50051 \
    DDFC_HEALTH_LISTEN=0.0.0.0:50052 \
    DDFC_DATA=/data
RUN useradd --uid 10001 --user-group --no-create-home --shell /usr/sbin/nologin ddfc \
    && install -d -o ddfc -g ddfc /data /var/cache/ddfc
COPY --from=build /opt/ddfc /opt/ddfc
USER 10001:10001
RUN ["python", "-c", "import ddfc_engine; ddfc_engine.warm_up()"]
VOLUME /data
EXPOSE 50051 50052
# Alive, not ready: some orchestrators restart what is unhealthy, and attached loops can run without the store.
HEALTHCHECK --interval=10s --timeout=5s --start-period=30s \
    CMD ["ddfc-server", "--check-for", "alive", "--check", "127.0.0.1:50052"]
ENTRYPOINT ["ddfc-server"]

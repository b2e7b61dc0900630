# Any image with glibc, useradd, and Python 3.11 or later as `python`.
ARG BASE=docker.io/library/python:3.13-slim

FROM ${BASE} AS build
WORKDIR /source
COPY pyproject.toml constraints.txt README.md LICENSE ./
COPY service service
COPY clients clients
RUN python -m venv /opt/prokf \
    && /opt/prokf/bin/pip install --no-cache-dir -c constraints.txt '.[kafka,mqtt]'

FROM ${BASE}
RUN useradd --uid 10001 --create-home prokf && install -d -o prokf -m 700 /data
COPY --from=build /opt/prokf /opt/prokf
USER 10001
ENV PATH=/opt/prokf/bin:/usr/local/bin:/usr/bin:/bin PROKF_HOST=0.0.0.0 PROKF_PORT=8000 PROKF_DATA_DIR=/data
VOLUME /data
EXPOSE 8000
HEALTHCHECK --interval=10s --timeout=5s --start-period=60s CMD ["python", "-c", "import os, http.client as h; p = os.environ['PROKF_PORT']; c = h.HTTPConnection('127.0.0.1', int(p) if p.isdigit() else 8000, timeout=4); c.request('HEAD', '/readyz'); raise SystemExit(c.getresponse().status != 200)"]
CMD ["prokf", "serve"]

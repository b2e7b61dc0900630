FROM python:3.13-slim AS build
WORKDIR /source
COPY pyproject.toml constraints.txt README.md LICENSE ./
COPY service service
COPY clients clients
RUN python -m venv /opt/prokf && /opt/prokf/bin/pip install --no-cache-dir -c constraints.txt .

FROM python:3.13-slim
COPY --from=build /opt/prokf /opt/prokf
RUN useradd --uid 10001 --create-home prokf && install -d -o prokf -m 700 /data
USER 10001
ENV PATH=/opt/prokf/bin:$PATH PROKF_HOST=0.0.0.0 PROKF_PORT=8000 PROKF_DATA_DIR=/data
VOLUME /data
EXPOSE 8000
HEALTHCHECK --interval=10s --timeout=5s --start-period=60s CMD ["python", "-c", "import os, urllib.request as r; r.urlopen('http://127.0.0.1:%s/readyz' % os.environ['PROKF_PORT'], timeout=4)"]
CMD ["prokf", "serve"]

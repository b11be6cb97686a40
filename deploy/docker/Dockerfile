# From the repository's root: docker build -f deploy/docker/Dockerfile -t streamscan .
FROM python:3.12-slim AS build
WORKDIR /source
COPY pyproject.toml constraints.txt README.md LICENSE ./
COPY streamscan streamscan
COPY config config
COPY replay_data replay_data
RUN python -m venv /opt/streamscan \
    && /opt/streamscan/bin/pip install --no-cache-dir --constraint constraints.txt .

FROM python:3.12-slim
RUN useradd --uid 10001 --user-group --no-create-home streamscan \
    && install -d -o streamscan -g streamscan /var/lib/streamscan /var/cache/streamscan
COPY --from=build /opt/streamscan /opt/streamscan
# Compiled code is cached on first use, and the package's own folder is read-only.
ENV PATH=/opt/streamscan/bin:$PATH NUMBA_CACHE_DIR=/var/cache/streamscan
USER 10001:10001
WORKDIR /var/lib/streamscan
EXPOSE 9464
HEALTHCHECK --start-period=60s \
    CMD ["python", "-c", "import urllib.request; urllib.request.urlopen('http://127.0.0.1:9464/healthz')"]
ENTRYPOINT ["streamscan"]
CMD ["run", "--config", "/etc/streamscan/streamscan.yaml", "--listen", "0.0.0.0:9464", "--log-format", "json"]

# From the top of the repository: docker build -f deploy/Dockerfile -t stalewatch:0.2.0 .
FROM python:3.12-slim AS build
WORKDIR /source
COPY pyproject.toml README.md LICENSE ./
COPY core core
COPY connectors connectors
COPY stream stream
RUN python -m venv /opt/stalewatch && /opt/stalewatch/bin/pip install --no-cache-dir ".[kafka,notify]"

FROM python:3.12-slim
COPY --from=build /opt/stalewatch /opt/stalewatch
RUN useradd --uid 10001 --no-create-home stalewatch && install -d -o stalewatch /data
# The install folder is read-only, so compiled code is kept on the data volume, for the next start.
ENV PATH=/opt/stalewatch/bin:$PATH PYTHONUNBUFFERED=1 NUMBA_CACHE_DIR=/data/compiled
USER 10001
WORKDIR /data
EXPOSE 9464
ENTRYPOINT ["stalewatch"]
CMD ["run", "/etc/stalewatch/config.toml", "--host", "0.0.0.0"]

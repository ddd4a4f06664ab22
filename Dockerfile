FROM python:3.11-slim

# Kernels compiled for a generic CPU stay valid on whichever machine runs the image.
ENV PATH=/opt/survstream/bin:$PATH \
    NUMBA_CACHE_DIR=/opt/survstream/kernels \
    NUMBA_CPU_NAME=generic \
    SURVSTREAM_HTTP__HOST=0.0.0.0

WORKDIR /src
COPY pyproject.toml requirements.lock README.md ./
COPY schemas schemas
COPY service service
RUN python -m venv /opt/survstream \
    && /opt/survstream/bin/pip install --no-cache-dir --constraint requirements.lock ".[registry]"
RUN survstream compile
# A second set, with AVX2, is used wherever the processor can run it. A builder that cannot leaves
# the folder empty, and then it must go.
RUN mkdir $NUMBA_CACHE_DIR/x86-64-v3 \
    && survstream compile \
    && rmdir --ignore-fail-on-non-empty $NUMBA_CACHE_DIR/x86-64-v3
RUN useradd --uid 10001 --create-home survstream && chown -R survstream /opt/survstream/kernels

USER 10001
WORKDIR /home/survstream
EXPOSE 8000
HEALTHCHECK --interval=15s --start-period=30s CMD ["python", "-I", "-m", "survstream.web.probe"]
ENTRYPOINT ["survstream"]
CMD ["run", "-c", "/etc/survstream/config.toml"]

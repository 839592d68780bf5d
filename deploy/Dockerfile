# The image of a run's driver, scheduler and workers. From the root of the checkout:
#   docker build --file deploy/Dockerfile --tag nested-dask .
# BASE is any image with Python 3.11 or later. PACKAGES are those that your model imports.
ARG BASE=python:3.12-slim
FROM ${BASE}

ARG PACKAGES=""
ENV PATH=/opt/nested-dask/bin:$PATH PYTHONUNBUFFERED=1 HOME=/tmp

COPY pyproject.toml README.md /src/
COPY nested_dask /src/nested_dask
RUN python3 -m venv /opt/nested-dask \
    && pip install --no-cache-dir "/src[kubernetes,s3]" ${PACKAGES} \
    && rm -r /src \
    && useradd --uid 10001 --user-group --no-create-home --home-dir /tmp nested-dask

USER 10001:10001
WORKDIR /tmp
CMD ["nested-dask", "--help"]

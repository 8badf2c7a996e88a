# One image for the job, the scheduler and the workers, so that their versions agree.
#   docker build -f cluster_configs/kubernetes/Dockerfile -t fkf-dask:0.3.0 .
FROM python:3.13-slim
COPY pyproject.toml README.md LICENSE /source/
COPY fkf_dask /source/fkf_dask
RUN pip install --no-cache-dir "/source[all]" && rm -r /source && useradd --create-home --uid 1000 fkf
USER 1000
WORKDIR /home/fkf
# The cache serves processors like the one that builds the image. Others compile on first use.
RUN fkf-dask warm --no-progress

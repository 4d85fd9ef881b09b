# The image for the pods of cluster_configs/kubernetes.yaml. Build it in the checkout that the driver runs:
#
#   docker build -t REGISTRY/dclust:0.2.0 --build-arg PYTHON=3.11 --build-arg UID="$(id -u)" \
#       --build-arg PACKAGES="$(pip freeze | grep -E '^(dask|distributed|numpy|s3fs)==' | xargs)" .
#
# No container engine has built it. Its steps are run as a script, by tests/install/docker_steps.py.

# Dask needs the same version of Python in the driver and in the pods.
ARG PYTHON=3.11
FROM python:${PYTHON}-slim

# Further requirements for pip: the packages that your inputs need, and the versions that the driver has.
ARG PACKAGES=s3fs
WORKDIR /opt/dclust
COPY pyproject.toml README.md source/
COPY dclust source/dclust
RUN pip install --no-cache-dir ./source $PACKAGES && rm -r source

# Each new pod would compile these kernels again. On another kind of CPU it still does, and so must write here.
ENV NUMBA_CACHE_DIR=/opt/dclust/kernels
RUN dclust compile kmeans && chmod -R a+rwX "$NUMBA_CACHE_DIR"

# The workers write to the run folder, so on a shared volume they need the user id of the driver.
ARG UID=1000
USER $UID
ENV HOME=/tmp
# There is no ENTRYPOINT, because the pods give `dask scheduler` and `dask worker` as their arguments.
CMD ["dclust", "--help"]

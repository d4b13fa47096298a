# One image for the front end and every Ray node, which must all have the same versions.
# From the root of the repository:  docker build --file deploy/Dockerfile --tag distcar:0.2.0 .

FROM python:3.11-slim-bookworm AS build
ENV PATH=/opt/distcar/bin:$PATH
WORKDIR /source
COPY pyproject.toml constraints.txt README.md LICENSE ./
COPY src ./src
# KubeRay's probes and autoscaler need Ray's "default" extra. The constraints pin the versions.
# hadolint ignore=DL3013
RUN python -m venv /opt/distcar && pip install --no-cache-dir --constraint constraints.txt . "ray[default]"

FROM python:3.11-slim-bookworm
ENV PATH=/opt/distcar/bin:$PATH \
    NUMBA_CACHE_DIR=/home/distcar/.cache/numba \
    RAY_USAGE_STATS_ENABLED=0
# KubeRay probes its pods with wget, and starts Ray from a login shell, which resets PATH.
# hadolint ignore=DL3008
RUN apt-get update && apt-get install --yes --no-install-recommends libgomp1 wget && rm -rf /var/lib/apt/lists/* \
    && echo "export PATH=$PATH" > /etc/profile.d/distcar.sh \
    && useradd --no-log-init --uid 10001 --user-group --create-home distcar \
    && install --directory --owner distcar --group distcar /var/lib/distcar
COPY --from=build /opt/distcar /opt/distcar
COPY deploy/compile_kernels.py /opt/distcar/
COPY deploy/stay_joined.py /opt/distcar/bin/
USER 10001:10001
WORKDIR /home/distcar
RUN python /opt/distcar/compile_kernels.py
VOLUME /var/lib/distcar
EXPOSE 50051 9464
# This refuses to start until the tokens are mounted.
CMD ["distcar", "serve", "--listen", "0.0.0.0:50051", "--metrics", "0.0.0.0:9464", \
     "--state", "/var/lib/distcar/state", "--tokens", "/run/secrets/distcar/tokens/tokens"]

# From the repository's root: docker build -f docker/Dockerfile -t dolfinx_qodg .
# The base must be a Debian or Ubuntu for x86-64 whose python3 is 3.12 or newer.
ARG BASE_IMAGE=debian:trixie-slim
FROM ${BASE_IMAGE}

# The form compiler needs gcc and Python's headers at run time.
RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends \
        ca-certificates gcc libc6-dev libstdc++6 python3-dev python3-venv \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --create-home --non-unique --uid 1000 qodg \
    && python3 -m venv /opt/venv

# The caches hold no instructions that are peculiar to the machine that built the image.
ENV PATH=/opt/venv/bin:$PATH \
    XDG_CACHE_HOME=/opt/cache \
    MPLCONFIGDIR=/tmp/matplotlib \
    NUMBA_CACHE_DIR=/opt/cache/numba \
    NUMBA_CPU_NAME=generic \
    OPENBLAS_NUM_THREADS=1

COPY . /opt/qodg
WORKDIR /opt/qodg
RUN pip install --no-cache-dir -c constraints.txt ".[dolfinx,test]" \
    && rm -rf build *.egg-info dolfinx_qodg \
    && install -d -m 1777 /opt/cache /opt/qodg/results

# Compile the main demo. The caches stay writable for any user that --user names.
USER qodg
RUN DOLFINX_QODG_ALWAYS_COMPILE=1 mpirun -n 2 python demos/primal.py --levels 2 \
    && chmod -R a+rwX /opt/cache/*

CMD ["mpirun", "-n", "2", "python", "demos/primal.py"]

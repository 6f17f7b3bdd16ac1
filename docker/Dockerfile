# From the repository's root: docker build -f docker/Dockerfile -t dolfinx_qodg .
# The base must be a Debian or Ubuntu with micromamba, mamba or conda.
ARG BASE_IMAGE=condaforge/miniforge3
FROM ${BASE_IMAGE}

# The environment brings the compiler that forms need at run time.
WORKDIR /opt/qodg
COPY environment.yml .
COPY scripts/install.sh scripts/
RUN useradd --create-home --non-unique --uid 1000 qodg \
    && CONDA_PKGS_DIRS=/tmp/packages DOLFINX=conda sh scripts/install.sh /opt/venv \
    && rm -rf /tmp/packages

# The caches hold no instructions that are peculiar to the machine that built the image.
ENV PATH=/opt/venv/bin:$PATH \
    XDG_CACHE_HOME=/opt/cache \
    MPLCONFIGDIR=/tmp/matplotlib \
    NUMBA_CACHE_DIR=/opt/cache/numba \
    NUMBA_CPU_NAME=generic

COPY . .
RUN pip install --no-cache-dir -c constraints.txt ".[test]" \
    && rm -rf build *.egg-info dolfinx_qodg \
    && install -d -m 1777 /opt/cache /opt/qodg/results

# Compile the main demo. The caches stay writable for any user that --user names.
USER qodg
RUN DOLFINX_QODG_ALWAYS_COMPILE=1 mpirun -n 2 python demos/primal.py --levels 2 \
    && chmod -R a+rwX /opt/cache/*

CMD ["mpirun", "-n", "2", "python", "demos/primal.py"]

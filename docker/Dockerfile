# Build from the project's root: docker build -f docker/Dockerfile -t dtwin_pde .
FROM dolfinx/dolfinx:v0.11.0

COPY . /opt/dtwin_pde
RUN PIP_NO_CACHE_DIR=1 sh /opt/dtwin_pde/docker/install.sh && rm -rf /var/lib/apt/lists/*

# Compiled kernels, forms and reduced models; mount a volume here to keep them.
ENV DTWIN_CACHE_DIR=/cache/dtwin_pde NUMBA_CACHE_DIR=/cache/numba
WORKDIR /data
CMD ["dtwin", "run", "plate-2d"]

# docker compose -f docker/compose.yaml run --rm SERVICE
# Results appear in results/ on the host.
x-twin: &twin
  build:
    context: ..
    dockerfile: docker/Dockerfile
  image: dtwin_pde
  init: true
  shm_size: 1gb # MPI passes messages through shared memory
  volumes:
    - ../results:/data/results
    - cache:/cache

services:
  plate:
    <<: *twin
  plate-mpi:
    <<: *twin
    command: mpirun -n 2 dtwin run plate-2d
  demos:
    <<: *twin
    command: sh /opt/dtwin_pde/docker/demos.sh
  demos-mpi:
    <<: *twin
    command: sh /opt/dtwin_pde/docker/demos.sh mpirun -n 2

volumes:
  cache:

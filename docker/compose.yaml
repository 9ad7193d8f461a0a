# From the project's root: docker compose -f docker/compose.yaml run --rm demo
# The project's folder is /data, so results land in its results/.
name: statfem-dolfinx

x-common: &common
  init: true
  user: "${HOST_UID:-1000}:${HOST_GID:-1000}"
  # Ranks talk through shared memory, of which Docker gives only 64 MB.
  shm_size: 512m
  volumes:
    - "${FOLDER:-..}:/data"

services:
  demo:
    <<: *common
    build:
      context: ..

  parallel:
    <<: *common
    profiles: [parallel]
    build:
      context: ..
    command: [mpirun, -n, "${RANKS:-2}", python3, /opt/statfem/demos/steel_plate.py]

  official:
    <<: *common
    profiles: [official]
    build:
      context: ..
      dockerfile: docker/Dockerfile.official
    environment:
      SCALAR: "${SCALAR:-real}"

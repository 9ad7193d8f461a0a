name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  ci:
    runs-on: ubuntu-latest
    timeout-minutes: 60
    container:
      # .ci/run installs Debian's packages as root, and MPI ranks talk through shared memory.
      image: debian:trixie-slim
      options: --shm-size=1g
    steps:
      - name: Install the build tools
        run: |
          apt-get update -qq
          apt-get install -y -qq ca-certificates gcc git libc6-dev make python3-dev python3-venv
      - uses: actions/checkout@v4
      # The published data are no part of the project. With CI=true their tests would fail, not skip.
      - run: CI=false .ci/run

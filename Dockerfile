# DOLFINx from wheels, for x86-64. docs/docker.md has the commands.
FROM debian:trixie-slim

ARG EXTRAS=fenicsx,demos

# A step of its own, so that a change to the package does not repeat it.
COPY docker/install /usr/src/statfem/docker/install
RUN /usr/src/statfem/docker/install system "$EXTRAS"
COPY . /usr/src/statfem
RUN /usr/src/statfem/docker/install package "$EXTRAS"

# HOME holds compiled forms, and has to be writable under any --user.
# UCX_TLS keeps MPI off RDMA cards, which a container sees but may not open.
ENV PATH=/opt/statfem/venv/bin:$PATH HOME=/tmp UCX_TLS=self,sm,tcp
USER 1000:1000
WORKDIR /data
ENTRYPOINT ["/opt/statfem/entrypoint"]
CMD ["python3", "/opt/statfem/demos/steel_plate.py"]

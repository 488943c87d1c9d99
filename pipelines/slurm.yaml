# yaml-language-server: $schema=../docs/pipeline.schema.json
# Run on a login node: it queues the workers, computes over TLS, and cancels them at the end.
input: line.sgy
velocity: estimate
steps: [nmo, dmo, stack]
output: out/stack.zarr
cluster:
  slurm: {jobs: 8, cores: 16, processes: 2, memory: 32GB, walltime: "02:00:00", interface: ib0}

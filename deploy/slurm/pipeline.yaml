# Every line in a folder, on workers that the run queues through SLURM and cancels at its end.
input: lines/*.sgy
velocity: estimate
steps: [nmo, dmo, stack]
output: out/{name}.zarr
cluster:
  slurm:
    jobs: 4
    cores: 16
    memory: 32GB
    walltime: "04:00:00"
    queue: compute  # a partition that sinfo lists
    interface: ib0  # the network that joins the nodes, as ip link lists it
    tls: true       # mutual TLS, with keys made for this run
  wait: 7200        # how long the jobs may stay in the queue, s

# yaml-language-server: $schema=../docs/pipeline.schema.json
# Hale's DMO for velocity that grows with depth. Plain nmo and dmo are exact in such layers.
input: line.sgy
velocity: {time: [0, 1, 2, 3], vnmo: [1500, 2025, 2733, 3689], interval: true}
steps:
  - nmo: {law: hyperbolic}
  - dmo: {operator: hale-vz}
  - stack
output: out/hale-vz.zarr

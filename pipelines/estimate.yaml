# yaml-language-server: $schema=../docs/pipeline.schema.json
# A land line with no velocity given. The inversion sees the data after band-pass and AGC.
# The model is saved as out/stack.zarr.velocity.csv, to edit and use as {file: ...}.
input: line.sgy
velocity:
  estimate: {min_velocity: 1400, max_velocity: 5500, spacing: 500}
steps:
  - bandpass: {low: 10, high: 60}
  - agc: {window: 0.5}
  - nmo
  - dmo
  - stack
output: out/stack.zarr

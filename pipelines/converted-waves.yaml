# yaml-language-server: $schema=../docs/pipeline.schema.json
# A P-SV line, stacked by conversion point. models/converted.yaml makes a line that it suits.
input: converted.sgy
velocity: {vp0: 2800, vs0: 1200, wave: ps}
steps:
  - bandpass: {low: 4, high: 45}
  - nmo
  # Plain `dmo` is the exact operator, which also suits VTI media. To bin by true conversion
  # point and correct no dips, add max_dip: 1.
  - dmo: {operator: harrison}
  - stack
output: out/converted.zarr

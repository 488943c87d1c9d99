# yaml-language-server: $schema=../docs/pipeline.schema.json
# From a SEG-Y line to an anisotropic DMO stack, with a velocity that you know.
input: line.sgy
velocity: {vnmo: 3146, eta: 0.136}
steps:
  - bandpass: {low: 5, high: 60}
  - nmo: {stretch_mute: 1.5}
  - dmo
  - stack
output: out/stack.zarr

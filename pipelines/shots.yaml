# yaml-language-server: $schema=../docs/pipeline.schema.json
# One line from a file for each shot, with lengths in feet.
input: {path: shots/*.su, units: feet}
velocity:
  time: [0.0, 1.0, 2.5]
  vnmo: [1800, 2400, 3200]
  eta: [0.0, 0.05, 0.12]
steps:
  - gain: {power: 2}
  - nmo
  - dmo
  - stack
output: out/stack.su

# yaml-language-server: $schema=../docs/pipeline.schema.json
# A land line with no geometry in its headers: positions and elevations come from a table.
input: {path: line.sgy, geometry: positions.csv}
velocity: {file: picks.csv}
steps:
  - statics: {datum: 100, replacement_velocity: 1800}
  - bandpass: {low: 10, high: 60}
  - agc: {window: 0.5}
  - nmo
  - dmo
  - stack
output: out/stack.sgy

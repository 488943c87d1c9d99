# yaml-language-server: $schema=../docs/pipeline.schema.json
# From a file to a migrated section and a report, with no velocity given.
# The model is saved as out/migrated.sgy.velocity.csv, to edit and use as {file: ...}.
input: line.sgy
velocity: estimate
steps:
  - agc: {window: 0.5}
  - nmo
  - dmo
  - stack
  - save: {path: out/stack.zarr}
  - migrate
output: out/migrated.sgy
report: out/report.html

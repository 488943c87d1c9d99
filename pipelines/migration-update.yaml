# yaml-language-server: $schema=../docs/pipeline.schema.json
# Start from the vertical velocity alone, as a well gives it. Migrate and update Vnmo and eta
# until the angle gathers are flat, and then make a time image with the result.
input: line.sgy
velocity:
  vp0: 3000
  refine: {iterations: 3, max_depth: 3000}
steps:
  - nmo
  - dmo
  - stack
  - migrate
output: out/migrated.zarr

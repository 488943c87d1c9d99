# yaml-language-server: $schema=../docs/pipeline.schema.json
# Every line in a folder, each with its own picks. A run redoes only the lines that have changed.
input: lines/*.sgy
velocity:
  file: picks/{name}.csv
steps: [nmo, dmo, stack]
output: out/{name}.zarr
report: out/{name}.html

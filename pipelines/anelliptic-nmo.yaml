# yaml-language-server: $schema=../docs/pipeline.schema.json
# Long offsets over flat layers, with no DMO. law: eta takes the same velocity.
input: line.sgy
velocity: {vnmo: 3146, qw: 0.786}
steps:
  - nmo: {law: muir, stretch_mute: 2}
  - stack
output: out/muir.zarr

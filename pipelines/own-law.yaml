# yaml-language-server: $schema=../docs/pipeline.schema.json
# DMO from a table of Vnmo against ray parameter, as for a symmetry plane of an orthorhombic rock.
input: line.sgy
velocity: {vnmo: 3146}
steps:
  - nmo: {law: hyperbolic}
  - dmo:
      operator: table
      vnmo_table:
        p: [0, 0.859e-4, 1.629e-4, 2.211e-4, 2.574e-4, 2.759e-4]  # s/m
        vnmo: [3146, 3468, 4441, 6089, 9094, 18000]
  - stack
output: out/own-law.zarr

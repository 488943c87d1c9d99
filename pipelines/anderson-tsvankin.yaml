# yaml-language-server: $schema=../docs/pipeline.schema.json
# The papers' VTI DMO, which follows hyperbolic NMO. For Hale's isotropic DMO, use operator: hale.
input: line.sgy
velocity: {vp0: 3000, epsilon: 0.2, delta: 0.05, vs0: 1500}
steps:
  - nmo: {law: hyperbolic}
  - dmo: {operator: vti, jacobian: black}
  - stack
output: out/vti.zarr

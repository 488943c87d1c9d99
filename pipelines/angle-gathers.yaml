# yaml-language-server: $schema=../docs/pipeline.schema.json
# Check a model: with the right one, every reflection is flat across angle.
# Look with: dmoflow plot out/angles.zarr out/angles.png
input: line.sgy
velocity: {vp0: 3000, epsilon: 0.2, delta: 0.05}
steps:
  - angle_gathers: {max_depth: 3000, depth_step: 10, max_angle: 45}
output: out/angles.zarr

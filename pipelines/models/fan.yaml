# Anderson and Tsvankin's fan of reflectors, in a uniform VTI medium.
#   dmoflow synth pipelines/models/fan.yaml line.sgy
velocity: {vp0: 3000, vs0: 1500, epsilon: 0.2, delta: 0.05}
time: {step: 0.004, count: 551}
midpoint: {start: 750, step: 12.5, count: 321}
offset: {start: 0, step: 100, count: 31}
reflectors:
  - {depth: 1000}
  - {depth: 2800}
  - {depth: 0, dip: 30}
  - {depth: 0, dip: 45}
  - {depth: 0, dip: 60}
  - {depth: 0, dip: 75}

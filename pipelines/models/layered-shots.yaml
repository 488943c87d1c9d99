# Three VTI layers, a fault plane and a diffractor, as a streamer records them, with noise.
#   dmoflow synth pipelines/models/layered-shots.yaml shots.zarr
velocity:
  interval: true
  time: [0, 0.6, 0.6, 1.2, 1.2]  # two-way and vertical; a repeated time makes a step
  vnmo: [2000, 2000, 2500, 2500, 3000]
  eta: [0.02, 0.02, 0.1, 0.1, 0.15]
time: {step: 0.004, count: 626}
shot: {start: 2000, step: 50, count: 80}
offset: {start: -2475, step: 25, count: 96}
frequency: 25
reflectors:
  - {time: 0.6}
  - {time: 1.2, amplitude: -0.8}
  - {time: 2.0}
  - {x: 2500, depth: 1500, dip: 40, extent: [2400, 3200], amplitude: 0.7}
scatterers:
  - {x: 4000, depth: 1000, amplitude: 0.3}
noise: {rms: 0.2, band: [5, 60], seed: 1}

# P down and S up, on a split spread. pipelines/converted-waves.yaml processes it.
#   dmoflow synth pipelines/models/converted.yaml pipelines/converted.sgy
velocity: {vp0: 2800, vs0: 1200, wave: ps}
time: {step: 0.004, count: 751}
shot: {start: 1000, step: 50, count: 61}
offset: {start: -1200, step: 25, count: 97}
frequency: 15
reflectors:
  - {depth: 800}
  - {depth: 2200}
  - {depth: 0, dip: 20}
  - {depth: 0, dip: 40}

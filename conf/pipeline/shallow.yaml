# Pooling over 0.9 s, three times the network's own, leaves fewer weights to learn from 30 trials.
name: shallow
steps:
  bandpass: {type: BandPass, low: 8, high: 32}
  resample: {type: Resample, target: 80}
  network:
    type: Network
    name: ShallowFBCSPNet
    options: {filter_time_length: 8, pool_time_length: 72, pool_time_stride: 40}

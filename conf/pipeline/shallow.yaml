# ShallowFBCSPNet's own lengths are for 250 Hz; these are the same durations at 80 Hz.
name: shallow
steps:
  bandpass: {type: BandPass, low: 8, high: 32}
  resample: {type: Resample, target: 80}
  network:
    type: Network
    name: ShallowFBCSPNet
    options: {filter_time_length: 8, pool_time_length: 24, pool_time_stride: 5}

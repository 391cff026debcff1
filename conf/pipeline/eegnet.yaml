name: eegnet
steps:
  bandpass: {type: BandPass, low: 8, high: 32}
  resample: {type: Resample, target: 80}
  network: {type: Network, name: EEGNet, options: {kernel_length: 32}}

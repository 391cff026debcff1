# EEGNet on the signals of a fitted CSP.
name: csp_eegnet
steps:
  bandpass: {type: BandPass, low: 8, high: 32}
  resample: {type: Resample, target: 80}
  csp: {type: CSP, n_filters: 6, shrinkage: oas, allow_fewer: true}
  network: {type: Network, name: EEGNet, options: {kernel_length: 32}}

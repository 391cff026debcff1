# Binias's adaptive spatial filter on raw EEG. It is causal, so its decoder can stream.
name: asf_lda
steps:
  asf: {type: AdaptiveSpatialFilter, taps: 3, gamma: 0.01, threshold: 0.6, absolute: false,
        normalization: reference}
  power: {type: SlidingLogPower, seconds: 0.5}
  samples: {type: SampleWise, head: {type: LDA}}
search:
  cv: circular
  reduce: median
  grid:
    asf:
      step: [0.0001, 0.0005, 0.001, 0.005, 0.01]

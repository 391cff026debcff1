# The band is learned through the CSP and LDA solves, by the loss on held-out training trials.
name: learned_band
steps:
  front:
    type: TrainFrontEnd
    pipeline:
      type: Pipeline
      bandpass: {type: BandPass, low: 8, high: 32}
      csp: {type: CSP, n_filters: 4, shrinkage: oas, allow_fewer: true}
      power: {type: LogVariance}
      lda: {type: LDA, shrinkage: auto}

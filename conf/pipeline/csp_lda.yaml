# For two classes, the same computation as pyRiemann's Covariances("oas"), CSP(6) and scikit-learn's LDA.
name: csp_lda
steps:
  bandpass: {type: BandPass, low: 8, high: 32, order: 4, causal: false}
  covariance: {type: Covariance, shrinkage: oas}
  csp:
    {type: CSP, n_filters: 6, order: distance, normalize: false, allow_fewer: true,
     multiclass: joint}
  power: {type: LogVariance}
  lda: {type: LDA, shrinkage: null}

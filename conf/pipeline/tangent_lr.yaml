# The same computation as pyRiemann's Covariances("oas") and TangentSpace, and LogisticRegression.
name: tangent_lr
steps:
  bandpass: {type: BandPass, low: 8, high: 32, order: 4, causal: false}
  covariance: {type: Covariance, shrinkage: oas}
  tangent: {type: TangentSpace}
  head: {type: LogisticRegression, C: 1.0}

# Filter-bank CSP with one decision for each trial: nine bands of 4 Hz from 4 to 40 Hz.
name: fbcsp
steps:
  bank: {type: FilterBank, design: butterworth, causal: false}
  csp: {type: FBCSP, n_filters: 4, shrinkage: oas, allow_fewer: true}
  power: {type: LogVariance}
  select: {type: MIBIF, count: 4}
  lda: {type: LDA, shrinkage: auto}

# @package _global_
# Binias: the adaptive spatial filter against three baselines, scored at every sample.
defaults:
  - /pipeline@pipelines.asf: asf_lda
  - override /pipeline: null
  - override /protocol: leave_one_run_out

epoch:
  span: trial
  tmin: 0.5

pipelines:
  band_power:
    steps:
      bandpass: &kaiser {type: KaiserBandPass, low: 8, high: 30, order: 364}
      power: &sliding {type: SlidingLogPower, seconds: 0.5}
      samples: {type: SampleWise, head: {type: LDA}}
  csp:
    steps:
      bandpass: *kaiser
      csp: {type: CSP, n_filters: 16, allow_fewer: true}
      power: *sliding
      samples:
        type: SampleWise
        head: {type: Pipeline, keep: {type: KeepFirst, count: 6}, lda: {type: LDA}}
    search:
      cv: circular
      reduce: median
      grid: {samples: {head: {keep: {count: [2, 4, 6, 8, 10, 12, 14, 16]}}}}
  fbcsp:
    steps:
      bank: {type: FilterBank, design: kaiser, order: 364}
      csp: {type: FBCSP, n_filters: 6, allow_fewer: true}
      power: *sliding
      samples:
        type: SampleWise
        head: {type: Pipeline, select: {type: MIBIF}, lda: {type: LDA}}
    search:
      cv: circular
      reduce: median
      grid: {samples: {head: {select: {count: [1, 2, 3, 4, 5]}}}}

# csp_lda, then trained end to end. With trainer.max_epochs=0 it is csp_lda.
name: csp_finetune
steps:
  finetune:
    type: FineTune
    pipeline:
      type: Pipeline
      bandpass: {type: BandPass, low: 8, high: 32}
      covariance: {type: Covariance, shrinkage: oas}
      csp:
        {type: CSP, n_filters: 6, order: distance, normalize: false, allow_fewer: true,
         multiclass: joint}
      power: {type: LogVariance}
      lda: {type: LDA}

# A network like EEGNet that mixes the channels first. Its folds, seeds and rates train as one batch.
name: eegnet_batched
steps:
  bandpass: {type: BandPass, low: 7, high: 35}
  resample: {type: Resample, target: 100}
  network: {type: Network, name: BatchedEEGNet, options: null}
trainer:
  steps: 800
  scheduler: one_cycle
  learning_rate: 0.004
  weight_decay: 0.5
  recombine: 8

# A network like EEGNet that mixes the channels first. Its folds, seeds and rates train as one batch.
name: eegnet_batched
steps:
  bandpass: {type: BandPass, low: 1, high: 40}
  resample: {type: Resample, target: 100}
  network: {type: Network, name: BatchedEEGNet, options: null}
trainer:
  steps: 1200
  scheduler: one_cycle
  learning_rate: 0.01
  recombine: 8

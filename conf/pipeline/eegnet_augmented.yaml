# EEGNet, on trials that are pieced together from others of their class,
# or that get new phases for the same spectrum.
name: eegnet_augmented
steps:
  bandpass: {type: BandPass, low: 8, high: 32}
  resample: {type: Resample, target: 80}
  network: {type: Network, name: EEGNet, options: {kernel_length: 32}}
trainer:
  scheduler: cosine
  augmentations:
    - {type: SegmentationReconstruction, probability: 0.5, n_segments: 6}
    - {type: FTSurrogate, probability: 0.5}

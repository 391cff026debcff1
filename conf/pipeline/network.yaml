# Any braindecode model by name: pipeline=network pipeline.steps.network.name=EEGTCNet
# "designed" stands for the band and rate that the model was designed for (docs/networks.md). Any
# other network gets 8 to 32 Hz, at the data's own rate.
name: ${.steps.network.name}
steps:
  bandpass: {type: BandPass, low: designed, high: designed}
  resample: {type: Resample, target: designed}
  network: {type: Network, name: SCCNet, options: null}

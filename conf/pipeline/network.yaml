# Any braindecode model by name: pipeline=network pipeline.steps.network.name=EEGTCNet
name: ${.steps.network.name}
steps:
  bandpass: {type: BandPass, low: 8, high: 32}
  network: {type: Network, name: SCCNet, options: null}

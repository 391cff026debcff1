# The training data: data@protocol.train=eegmmi protocol.train.root=DIR. data= is tested.
defaults:
  - /data@train: files
  - _self_

name: cross_dataset
align: false  # Euclidean alignment, which uses the test subject's unlabelled signals
calibration: 0  # the test subject's first trials of each class that train too
adapt: false  # recentre on the unlabelled test trials so far
update: 0  # after every so many test trials, learn from those that have been answered

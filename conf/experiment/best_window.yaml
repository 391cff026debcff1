# @package _global_
# Aydemir 2016: the best time window against the whole trial, for each pair of classes.
defaults:
  - /pipeline@pipelines.best_window: best_window
  - /pipeline@pipelines.whole_trial: whole_trial
  - override /pipeline: null
  - override /protocol: holdout_session

epoch:
  span: trial
tasks: pairs

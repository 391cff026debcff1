defaults:
  - _self_
  - plumbing
  - data: simulated
  - pipeline: csp_lda
  - protocol: kfold
  - trainer: default
  - experiment: null
  # What an experiment asks of one data set, such as four classes.
  - optional experiment/data@data: ${experiment}_${data}

out: outputs/${now:%Y-%m-%d_%H-%M-%S}
device: auto
seed: 0

# Seconds from the cue. An edge left null comes from the data set: from its imagery period, or
# with span=trial from its whole trial.
epoch:
  tmin: null
  tmax: null
  span: imagery

# all_classes, or pairs for one task per pair of classes.
tasks: all_classes

# Pipelines by name, evaluated beside `pipeline` on the same splits. Experiments fill this.
pipelines: {}

# Pipelines made from factors, and tables that cross two factors each. Experiments fill this.
comparison: null

# Values for settings, such as {csp.n_filters: [2, 4], bandpass.low: [7, 8]}. sweep.csv gets the
# score of each combination, and results.csv that of the one that each fold's training trials choose.
sweep: null

# With -m: also score each job within its training trials, for the sweep's "chosen" row.
chosen: false

# Repeat each pipeline that has a random part with so many seeds.
seeds: null

# Also score each fold as it would run live: the seconds between decisions, such as 0.25, or
# {every: 0.25, smooth: 0, threshold: 0.8, dwell: 0, pause: 0}.
online: null

# With online: a class that is no command, beside those named rest, idle or none.
rest: null

# How many label permutations test each pipeline against chance.
permutations: 0

# Accuracy by the number of training trials: true, or a list of such numbers.
learning_curve: false

# Accuracy by the number of channels: true, or a list of such numbers.
channel_curve: false

# Map held-out accuracy over time and frequency.
time_frequency: false

# Map each class's ERD/ERS at C3, Cz and C4.
erd: false

# Leave out of the scores the test trials that a RejectArtifacts step would reject.
drop_rejected: false

# A check for leaks: with permuted labels every score must be at chance.
shuffle_labels: false

# Save a decoder for each subject, fitted on all its trials.
save_models: true

# Write report.html.
report: true

# A bar with the time left; null shows it only in a terminal.
progress: null

hydra:
  callbacks:
    start: {_target_: torchbci.cli.train.Start}

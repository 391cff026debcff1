name: bids
root: null
subjects: null
events: null  # each class's trial_type or value, as in {left: left_hand, right: right_hand}
task: null  # read only this task's runs
label_column: null  # the column of events.tsv with the classes; null finds it by the codes
channels: null
unit: null
trial_seconds: 4.0
sessions: null  # those to use, by name or number
resample: null  # a rate in hertz; null keeps the files' own

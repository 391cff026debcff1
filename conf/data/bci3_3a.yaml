name: bci3_3a
root: null
subjects: null
classes: null  # such as [left, right]
drop_rejected: false  # the trials marked as artifacts

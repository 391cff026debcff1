name: leave_one_subject_out
align: false  # Euclidean alignment, which uses the test subject's unlabelled signals
pool: selected  # or all: train on the whole data set, whatever data.subjects selects
calibration: 0  # the test subject's first trials of each class that train too
adapt: false  # recentre on the unlabelled test trials so far
update: 0  # after every so many test trials, learn from those that have been answered

name: leave_one_subject_out
align: false  # Euclidean alignment, which uses the test subject's unlabelled signals
pool: selected  # or all: train on the whole data set, whatever data.subjects selects

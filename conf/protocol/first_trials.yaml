name: first_trials
count: 20  # of all classes together
labels: true  # false uses only those trials' signals, for pipeline=primed
adapt: false  # recentre on the unlabelled test trials so far
update: 0  # after every so many test trials, learn from those that have been answered

name: leave_one_run_out
adapt: false  # recentre on the unlabelled test trials so far
update: 0  # after every so many test trials, learn from those that have been answered

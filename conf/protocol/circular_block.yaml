name: circular_block
folds: 7
train_share: 0.7
adapt: false  # recentre on the unlabelled test trials so far
update: 0  # after every so many test trials, learn from those that have been answered

name: circular_block
folds: 7
train_share: 0.7

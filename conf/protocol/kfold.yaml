name: kfold
folds: 5
shuffle: false

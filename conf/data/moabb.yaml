name: moabb
dataset: BNCI2014_001  # a class of moabb.datasets
subjects: null
classes: null  # such as [left_hand, right_hand]
options: null  # for that class's constructor

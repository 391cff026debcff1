name: eegmmi
root: null  # a folder with S001/S001R04.edf; null downloads through MNE
subjects: null
task: left_right  # or hands_feet, four_class
executed: false

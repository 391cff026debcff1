name: bci3_4a
root: null
subjects: null

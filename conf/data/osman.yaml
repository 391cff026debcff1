name: osman
root: null
subjects: null
cue_offset: 0.0  # seconds from a marker to the cue

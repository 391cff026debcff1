defaults:
  - _self_
  - plumbing

stream: null  # the LSL stream of EEG: its name, source id or type, or {name: ..., type: ...}
out: ${now:%Y-%m-%d_%H-%M-%S}_raw.fif
wait: 30  # seconds for the stream to appear, or to come back

classes: [left, right, rest]
trials: 20  # of each class
trial_seconds: 4.0  # how long a cue is shown
pause: 2.0  # the least seconds between cues; each pause is up to half as long again
check: 5.0  # seconds to judge the signal before the first cue; 0 records whatever comes
seed: null  # of the order; null gives a new one each time
publish: torchbci_cues  # the name of the LSL stream that the cues also go to

markers: null  # another program's LSL stream of markers, which are stored in place of our cues

data:
  unit: null  # V, mV, uV or nV; null takes the stream's word if the amplitudes bear it out
  sfreq: null  # where the stream states a wrong rate
  channel_names: null  # a list for all the stream's channels in order, or {old: new}

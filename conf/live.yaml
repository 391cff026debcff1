defaults:
  - _self_
  - plumbing

model: null
# The LSL stream of EEG: its name, source id or type, or {name: ..., type: ...}. Null lists them.
stream: null
publish: torchbci  # the LSL stream of class probabilities; commands go to NAME_commands
wait: 30  # seconds for the stream to appear; once it has, it is waited for without a limit

every: 0.25  # seconds between decisions
smooth: 0.0  # the time constant of a running mean of the probabilities, in seconds
threshold: 0.0  # the answer is "none" while no class has this probability
dwell: 0.0  # seconds that an answer must stand before it is a command
pause: 0.0  # seconds after a command in which no other is issued
rest: null  # a class that is no command, beside those named rest, idle or none
missing: refuse  # or fill: estimate channels that are absent, flat or NaN from the others

markers: null  # an LSL stream of cues, whose trials are scored and learned from
update: 10  # with markers: learn after so many trials; 0 never does
record: false  # keep the signal and the markers in live_raw.fif

data:
  unit: null  # V, mV, uV or nV; null takes the stream's word if the amplitudes bear it out
  sfreq: null  # where the stream states a wrong rate
  channel_names: null  # a list for all the stream's channels in order, or {old: new}
  events: null  # each class's markers; null takes the codes of the training and the classes' names

out: outputs/${now:%Y-%m-%d_%H-%M-%S}
device: auto
trust: []

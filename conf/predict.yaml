defaults:
  - _self_
  - plumbing
  - data: files

model: ???
out: outputs/${now:%Y-%m-%d_%H-%M-%S}
device: auto
seed: 0
trust: []  # your own classes or functions that the decoder may import, as in [my_nets.Tiny]
missing: refuse  # or fill: estimate channels that are absent, flat or bad from the others

every: null  # seconds between the decisions of a sliding window; null decodes each cue
smooth: 0.0  # with every: the time constant of a running mean of the probabilities, in seconds
threshold: 0.0  # with every: the answer is "none" while no class has this probability
dwell: 0.0  # with every: seconds that an answer must stand before it is a command
pause: 0.0  # with every: seconds after a command in which no other is issued
rest: null  # with every: a class that is no command, beside those named rest, idle or none

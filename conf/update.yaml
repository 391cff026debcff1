defaults:
  - _self_
  - plumbing
  - data: files

model: ???
out: ???  # the folder of the new decoder
device: auto
seed: 0
trust: []  # your own classes or functions that the decoder may import, as in [my_nets.Tiny]
missing: refuse  # or fill: estimate channels that are absent, flat or bad from the others
memory: true  # false saves it without the person's trials, so that it cannot be updated again
overwrite: false

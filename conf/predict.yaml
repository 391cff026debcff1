defaults:
  - _self_
  - plumbing
  - data: files

model: ???
out: outputs/${now:%Y-%m-%d_%H-%M-%S}
device: auto
seed: 0

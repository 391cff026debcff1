# best_window without the search over windows.
defaults:
  - best_window
  - _self_

name: whole_trial
search:
  grid:
    crop: null

defaults:
  - run
  - settings/score
  - _self_

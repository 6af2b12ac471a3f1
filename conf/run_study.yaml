defaults:
  - run
  - settings/study
  - _self_
  - study: quick

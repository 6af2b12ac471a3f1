# Our solver and the policy beside the usual baselines, against the fading samples and the time that each spends.
scenarios: [uniform, dense, etoile]
overrides:
  - drops=32
  - schemes=[fpa,compact,best_fixed,selection,random,swarm,alternating,6dma,policy]
  - evaluation.curve_points=0
figures: [cdf]
sweeps:
  budget:
    setting: solver.iterations
    values: [30, 100, 300, 1000]
    label: The solver's steps
    plot: cost

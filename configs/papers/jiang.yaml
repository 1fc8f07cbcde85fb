# Jiang, Cheng and Yu, "Learning to Reflect and to Beamform for Intelligent Reflecting Surface with Implicit Channel Estimation".
jiang-pilots:
  description: "The sum rate through a surface against the number of pilots."
  config: ris-pilots
  note: >-
    The paper's number for `learned` is that of its graph network, which has random training phases and is trained for each
    number of pilots. Ours is one model with training phases of its own. Our `perfect` tries several starts; one ascent from
    random phases gives 5.47 ± 0.04, as in the paper.
  set:
    compare: {channels: 512, solvers: [perfect, learned, posterior, lmmse], over: pilots, sweep: [6, 15, 30]}
  printed:
    perfect: [5.45, 5.45, 5.45]
    learned: [3.66, 4.86, 5.24]
    lmmse: [3.01, 3.36, 3.70]

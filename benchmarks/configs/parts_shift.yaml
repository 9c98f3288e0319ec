# Moving parts: S-bar learns, with the term scales; S stays the default.
trainer:
  default_root_dir: runs/parts_shift
  max_epochs: 4
matcher:
  shift_weights: template
  landmarks: 12
  layer:
    method: frank_wolfe
model:
  loss: cross_entropy
  scale_learning_rate: 0.1
data:
  name: moving_parts
  test_pairs: 1000

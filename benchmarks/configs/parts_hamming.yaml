# Moving parts: S and S-bar learn through the discrete assignment.
trainer:
  default_root_dir: runs/parts_hamming
  max_epochs: 4
matcher:
  edge_weights: template
  shift_weights: template
  landmarks: 12
  layer:
    method: frank_wolfe
model:
  loss: hamming
  scale_learning_rate: 0.1
data:
  name: moving_parts
  test_pairs: 1000

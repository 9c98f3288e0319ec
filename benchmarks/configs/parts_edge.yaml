# Moving parts: S learns, with the term scales; S-bar stays the default.
trainer:
  default_root_dir: runs/parts_edge
  max_epochs: 4
matcher:
  edge_weights: template
  landmarks: 12
  layer:
    method: frank_wolfe
model:
  loss: cross_entropy
  scale_learning_rate: 0.1
data:
  name: moving_parts
  test_pairs: 1000

# Learns S and S-bar on a shape whose three parts move independently. Needs no data.
trainer:
  default_root_dir: runs/synthetic
  max_epochs: 4
matcher:
  edge_weights: template
  shift_weights: template
  landmarks: 12
  layer:
    method: frank_wolfe
model:
  scale_learning_rate: 0.1
data:
  name: moving_parts
  test_pairs: 1000

# Moving parts, the control: only the term scales and the temperature learn.
trainer:
  default_root_dir: runs/parts_scales
  max_epochs: 4
matcher:
  learn_scales: true
  layer:
    method: frank_wolfe
model:
  loss: cross_entropy
  scale_learning_rate: 0.1
data:
  name: moving_parts
  test_pairs: 1000

# Willow with 5 outliers in y, from coordinates alone. One model serves all five classes.
trainer:
  default_root_dir: runs/willow5_geometry
  max_epochs: 12
  check_val_every_n_epoch: 3
matcher:
  geometry: true
  layer:
    method: frank_wolfe
    learn_weights: true
    unary_scale: auto
model:
  learning_rate: 0.002
  scale_learning_rate: 0.003
  unary_loss_weight: 1.0
data:
  name: willow
  clutter: [0, 5]
  rotation: 8
  stretch: 0.08
  jitter: 0.02
  pairs_per_epoch: 1024
  val_pairs: 400
  test_pairs: 1000

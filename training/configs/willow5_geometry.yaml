# Willow with 5 outliers in y, from coordinates alone. One model serves all five classes.
trainer:
  default_root_dir: runs/willow5_geometry
  max_epochs: 12
matcher:
  geometry: true
model:
  learning_rate: 0.002
  scale_learning_rate: 0.02
data:
  name: willow
  clutter: [0, 5]
  rotation: 8
  stretch: 0.08
  jitter: 0.02
  pairs_per_epoch: 1024
  val_pairs: 400
  test_pairs: 1000

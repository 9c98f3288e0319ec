# Animal-Pose, from coordinates alone: features, two rounds of correction and S-bar, through the layer.
trainer:
  default_root_dir: runs/animals
  max_epochs: 16
  check_val_every_n_epoch: 8
  num_sanity_val_steps: 0
  log_every_n_steps: 50
matcher:
  geometry: true
  refinements: 2
  shift_weights: network
  layer:
    mirror: true
model:
  learning_rate: 0.002
  scale_learning_rate: 0.02
  unary_loss_weight: 1.0
  layer_every: 10
data:
  name: animal_pose
  least_common: 3
  rotation: 5
  stretch: 0.05
  pairs_per_epoch: 6400
  val_pairs: 1000
  test_pairs: 2000

# As animals, but with the keypoints that only one side has. Each set's points are named, and equal names match.
# It keeps the search, not the steps: its encoder learns by a loss of its own, and few batches reach the layer.
trainer:
  default_root_dir: runs/animals_unfiltered
  max_epochs: 10
  check_val_every_n_epoch: 10
  num_sanity_val_steps: 0
  log_every_n_steps: 50
matcher:
  geometry: relative
  naming: true
  landmarks: 20
  shapes: 64
  layer:
    mirror: true
    partial: true
    # The shapes know the geometry better than the pair does, so its terms start low.
    prior_scale: 0.1
    edge_scale: 0.1
    shift_scale: 0.1
model:
  muon: true
  learning_rate: 0.005
  scale_learning_rate: 0.02
  weight_decay: 0.1
  unary_loss_weight: 1.0
  layer_every: 40
data:
  name: animal_pose
  keypoints: unfiltered
  least_common: 3
  rotation: 15
  stretch: 0.1
  jitter: 0.02
  mirror: true
  left_right: [[0, 1], [3, 4], [5, 6], [7, 8], [9, 10], [11, 12], [13, 14], [15, 16]]
  pairs_per_epoch: 12800
  batch_size: 64
  val_pairs: 2000
  test_pairs: 2000

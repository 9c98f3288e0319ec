# Birds of unseen species, from coordinates alone.
# It keeps the search, not the steps: its encoder learns by a loss of its own, and few batches reach the layer.
trainer:
  default_root_dir: runs/birds
  max_epochs: 16
  check_val_every_n_epoch: 16
  num_sanity_val_steps: 0
  log_every_n_steps: 50
matcher:
  geometry: relative
  refinements: 1
  layer:
    mirror: true
model:
  muon: true
  learning_rate: 0.005
  scale_learning_rate: 0.02
  unary_loss_weight: 1.0
  layer_every: 20
data:
  name: cub
  least_common: 3
  rotation: 8
  stretch: 0.08
  jitter: 0.01
  mirror: true
  pairs_per_epoch: 12800
  batch_size: 64
  val_pairs: 2000
  test_pairs: 2000

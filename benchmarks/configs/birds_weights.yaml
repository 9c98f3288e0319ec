# Birds of unseen species with no unary: S and S-bar learn over the parts of x, which is labelled.
# It keeps the search, not the steps: without features, only the search finds out which way a bird faces.
trainer:
  default_root_dir: runs/birds_weights
  max_epochs: 4
  check_val_every_n_epoch: 2
matcher:
  edge_weights: template
  shift_weights: template
  landmarks: 15
  layer:
    mirror: true
data:
  name: cub
  least_common: 3
  mirror: true
  pairs_per_epoch: 1600
  val_pairs: 1000
  test_pairs: 2000

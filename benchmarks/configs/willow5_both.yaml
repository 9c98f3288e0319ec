# Willow with 5 outliers in y, with frozen image features and a geometry encoder.
trainer:
  default_root_dir: runs/willow5_both
  max_epochs: 12
  check_val_every_n_epoch: 4
matcher:
  backbone: dinov2_small
  image_size: 336
  geometry: relative
  dropout: 0.5
  layer:
    method: frank_wolfe
    learn_weights: true
    unary_scale: auto
model:
  loss: cross_entropy
  learning_rate: 0.003
  scale_learning_rate: 0.005
  unary_loss_weight: 0.5
  layer_every: 4
  muon: true
data:
  name: willow
  clutter: [0, 5]
  rotation: 8
  stretch: 0.08
  jitter: 0.02
  mirror: true
  pairs_per_epoch: 1024
  test_pairs: 1000

# The ablation of willow_images: the same features, trained without the layer.
trainer:
  default_root_dir: runs/willow_unary
  max_epochs: 6
  # Validation is saturated from the start, so it cannot choose among the epochs.
  check_val_every_n_epoch: 6
matcher:
  backbone: dinov2_small
  image_size: 336
  dropout: 0.6
  layer:
    method: frank_wolfe
    unary_scale: auto
model:
  loss: unary
  learning_rate: 0.003
  scale_learning_rate: 0.01
data:
  name: willow
  mirror: true
  test_pairs: 1000

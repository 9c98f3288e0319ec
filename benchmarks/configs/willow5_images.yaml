# Willow with 5 outliers in y, with frozen image features trained through the layer.
trainer:
  default_root_dir: runs/willow5_images
  max_epochs: 6
  check_val_every_n_epoch: 2
matcher:
  backbone: dinov2_small
  image_size: 336
  dropout: 0.4
  layer:
    method: frank_wolfe
    learn_weights: true
    unary_scale: auto
model:
  loss: cross_entropy
  learning_rate: 0.003
  scale_learning_rate: 0.005
data:
  name: willow
  clutter: [0, 5]
  mirror: true
  test_pairs: 1000

# Willow with 5 outliers in y, with frozen image features and a geometry encoder.
trainer:
  default_root_dir: runs/willow5_both
  max_epochs: 12
  check_val_every_n_epoch: 4
matcher:
  backbone:
    class_path: torch_atgm.learning.backbones.EfficientNetLite0
  geometry: true
  dropout: 0.5
model:
  loss: cross_entropy
  learning_rate: 0.003
  scale_learning_rate: 0.005
  unary_loss_weight: 0.5
data:
  name: willow
  clutter: [0, 5]
  rotation: 8
  stretch: 0.08
  jitter: 0.02
  mirror: true
  test_pairs: 1000

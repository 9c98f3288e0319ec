# Your own labelled point files: --data.root FOLDER. Their dimension, landmarks and pictures are taken as they come.
trainer:
  default_root_dir: runs/folder
  max_epochs: 8
matcher:
  geometry: true
  backbone: auto
  dropout: 0.3
  naming: true
  layer:
    partial: true
model:
  learning_rate: 0.003
  scale_learning_rate: 0.02
  unary_loss_weight: 1.0
  layer_every: 4
data:
  name: folder
  keypoints: unfiltered
  rotation: 10
  stretch: 0.05
  jitter: 0.01
  val_pairs: 128
  test_pairs: 500

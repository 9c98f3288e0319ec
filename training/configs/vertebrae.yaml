# A detector's 3D keypoints in CT scans of the spine. The layer learns its feature term and S from their six scores.
trainer:
  default_root_dir: runs/vertebrae
  max_epochs: 10
  check_val_every_n_epoch: 5
matcher:
  dim: 3
  learn_scales: false
  layer:
    method: frank_wolfe
    feature_dim: 64
    partial: true
model:
  loss: nll
  learning_rate: 0.002
data:
  name: vertebrae
  keypoints: unfiltered
  least_common: 3
  pairs_per_epoch: 640
  batch_size: 16
  test_pairs: 1000

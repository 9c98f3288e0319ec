# Bird pictures with missing keypoints: a head on frozen DINOv2, and the layer's feature term and S.
# --data.root is a COCO keypoint file beside its pictures.
trainer:
  default_root_dir: runs/bird_pictures
  max_epochs: 10
  check_val_every_n_epoch: 5
matcher:
  backbone: dinov2_small
  image_size: 224
  dropout: 0.3
  learn_scales: false
  layer:
    method: frank_wolfe
    feature_dim: 64
    mirror: true
    partial: true
model:
  loss: nll
  learning_rate: 0.002
data:
  name: coco
  root: data/bird-pictures/keypoints.json
  keypoints: unfiltered
  least_common: 3
  pairs_per_epoch: 640
  batch_size: 16
  test_pairs: 2000

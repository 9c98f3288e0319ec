# Willow, with frozen image features trained through the layer.
trainer:
  default_root_dir: runs/willow_images
  max_epochs: 6
matcher:
  backbone:
    class_path: backbones.EfficientNetLite0
model:
  loss: cross_entropy
  learning_rate: 0.003
  scale_learning_rate: 0.02
data:
  name: willow
  clutter: [0, 0]
  mirror: true
  test_pairs: 1000

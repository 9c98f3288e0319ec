# Willow with 5 outliers in y, with frozen image features trained through the layer.
trainer:
  default_root_dir: runs/willow5_images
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
  clutter: [0, 5]
  mirror: true
  test_pairs: 1000

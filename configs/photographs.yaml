# Ten GVAMP layers around a U-Net, for grey and colour photographs of any size.
# For your own pictures: torchamp fit --config photographs --data.signals FOLDER
model:
  network:
    depth: 10
    algorithm: gvamp
    learn: [damping, init]
    prior:
      class_path: torchamp.priors.Denoiser
      init_args:
        module:
          class_path: torchamp.priors.UNet
          init_args: {channels: 3, centred: true, symmetric: true}
  learning_rate: 0.02
  denoiser_rate: 0.001
  alone: 0.997
data:
  signals: photographs
  shape: [1, 64, 64]
  augment: true
  mean: [0, 1]
  matrix: transform
  ratio: [0.2, 3]
  noise_var: [0, 0.0001]
  batch_size: 8
  batches: 2000
  held_out: 16
trainer:
  default_root_dir: runs/photographs
  max_epochs: 10

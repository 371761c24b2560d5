# Ten GVAMP layers around a U-Net, for handwritten digits of 28 x 28 pixels.
# For your own stack of images: torchamp fit --config digits --data.signals FILE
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
          init_args: {widths: [32, 64, 96]}
  learning_rate: 0.02
  denoiser_rate: 0.001
  alone: 0.98
data:
  signals: digits
  augment: true
  ratio: [0.15, 1]
  noise_var: [0, 0.01]
  batch_size: 32
  batches: 1000
  held_out: 64
trainer:
  default_root_dir: runs/digits
  max_epochs: 10

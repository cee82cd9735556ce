# The paper's gate learns by itself: from random weights, on clips whose patches are half blank, it drops the blanks.
recipe: tokenizer
output: runs/toy-gate
model:
  width: 64
  heads: 1
  mlp_ratio: 2
  latent_channels: 8
  encoder_layers: 1
  decoder_layers: 2
  patch: [2, 4, 4]
  decoder_patch: [2, 4, 4]
  latent_positions: true # without it, a model this small stays at the mean colour
  passes: [[2, 12, 12]]
  overlap: [0, 0, 0]
steps: 1500
batch: 32
ema_decay: 0.99
optimizer: {lr: 2.0e-3, betas: [0.9, 0.99], warmup: 100, lr_scales: {"*_gain": 3}}
gate: {tau: [2.0, 0.1], tau_steps: 1500}
loss: {video_lpips: 0, alignment: 0, sparsity: 0.05, ramp: [400, 800]}
data:
  path: drawn:blanks:8192
  validation: drawn:blanks:64
  shapes: [[2, 12, 12]]
  preload: 1
  preload_sides: [12, 12]
  workers: 0
validate_every: 50

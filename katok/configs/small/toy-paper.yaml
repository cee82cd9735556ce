# The paper's architecture at toy size, from random weights, on clips of 9 patches of which half are blank.
# Its decoder is not told where a token is from. It learns that, and then the gate drops the blanks.
recipe: tokenizer
output: runs/toy-paper
model:
  width: 48
  heads: 8 # narrow heads have only RoPE's fastest turn, which is the one that tells 3 places apart
  mlp_ratio: 2
  latent_channels: 16
  encoder_layers: 2
  decoder_layers: 2
  patch: [2, 4, 4]
  decoder_patch: [2, 4, 4]
  passes: [[2, 12, 12]]
  overlap: [0, 0, 0]
steps: 800
batch: 32
ema_decay: 0.95
optimizer:
  lr: 2.0e-3
  betas: [0.9, 0.99]
  warmup: 20
  schedule: constant
  lr_scales: {"*_gain": 5}
  weight_decays: {"*.gate.logits.*": 20} # or the gate saturates at "keep", where no loss moves it
gate: {tau: [10, 0.1], tau_steps: 900, logvar_start: -8}
loss:
  l1: 0
  rms: 1
  video_lpips: 0
  alignment: 0
  latent_noise: 0.2 # without it, a faint mask costs nothing, and the gate slides into collapse
  sparsity: 0.15
  ramp: [400, 475] # once tokens are of use to the decoder; any earlier, and the gate drops them all
data:
  path: drawn:blanks:1024
  validation: drawn:blanks:32
  shapes: [[2, 12, 12]]
  preload: 1
  preload_sides: [12, 12]
  workers: 0
validate_every: 50
tensorboard: false

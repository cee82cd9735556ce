version: 2
recipe: tokenizer
output: tokenizer-run
init: null
seed: 0
stream: 0
steps: 2
batch: 2
micro_batch: null
ema_decay: 0.99
ema_warmup: true
optimizer:
  lr: 0.01
  betas: [0.9, 0.99]
  weight_decay: 0.0001
  warmup: 0
  schedule: constant
  clip_norm: 1.0
  lr_scales: {'*_gain': 3.0}
  weight_decays: {}
  muon: ['*.blocks.*']
data:
  path: drawn:blanks:4
  root: null
  path_column: null
  label_column: null
  shapes:
  - [2, 12, 12]
  stride: 1
  flip: false
  workers: 0
  validation: null
  validation_clips: 64
  validation_shape: null
  preload: 1
  preload_sides: [12, 12]
  augment: true
  flat_share: 0.0
device: cpu
backend: null
precision: fp32
activation_checkpointing: false
compile: false
sharding: auto
shard_ranks: null
log_every: 50
validate_every: 50
save_every: 1000
keep_checkpoints: 2
max_skipped_steps: 10
tensorboard: false
export_dtype: float32
model:
  width: 12
  heads: 1
  mlp_ratio: 2.0
  latent_channels: 4
  encoder_layers: 1
  decoder_layers: 1
  channels: 3
  patch: [2, 4, 4]
  decoder_patch: [2, 4, 4]
  registers: 2
  mask_floor: 0.01
  latent_norm: true
  soft_attention_mask: true
  passes:
  - [2, 12, 12]
  overlap: [0, 0, 0]
  always_kept: null
  rope_base_grid: null
  query_grid: null
  latent_positions: true
  slab_group: 2
  architecture: grid
loss:
  l1: 1.0
  rms: 0.0
  video_lpips: 0.0
  lpips: 0.0
  sparsity: 0.05
  kl: 1.0e-07
  alignment: 0.0
  alignment_layers: 2
  latent_noise: 0.2
  ramp: [400, 800]
gate:
  tau: [2.0, 0.1]
  tau_steps: 1500
  gumbel: true
  scale_latents: true
  logvar_start: 0.0
  max_collapsed_steps: 1000
gan:
  weight: 0.0
  discriminator_weight: 1.0
  ramp_steps: 2000
  gamma: 0.25
  epsilon: 0.001
  layers: [3, 9, 11]
  optimizer:
    lr: 5.0e-05
    betas: [0.9, 0.999]
    weight_decay: 0.0001
    warmup: 0
    schedule: cosine
    clip_norm: 1.0
    lr_scales: {}
    weight_decays: {}
    muon: []
pretrained: {s3d: null, vjepa2: null, vgg: null}
codec_start: null
# the data's fingerprint is blanks:4

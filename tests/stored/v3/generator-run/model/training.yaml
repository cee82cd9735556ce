version: 2
recipe: generator
output: generator-run
init: null
seed: 0
stream: 0
steps: 2
batch: 2
micro_batch: null
ema_decay: 0.995
ema_warmup: true
optimizer:
  lr: 0.01
  betas: [0.9, 0.99]
  weight_decay: 0.0
  warmup: 0
  schedule: constant
  clip_norm: 1.0
  lr_scales: {}
  weight_decays: {}
  muon: []
data:
  path: cache
  root: null
  path_column: null
  label_column: null
  shapes:
  - [16, 256, 256]
  stride: 1
  flip: false
  workers: 0
  validation: null
  validation_clips: 64
  validation_shape: null
  preload: 0
  preload_sides: [256, 256]
  augment: false
  flat_share: 0.0
device: cpu
backend: null
precision: fp32
activation_checkpointing: false
compile: false
sharding: auto
shard_ranks: null
log_every: 50
validate_every: 1000
save_every: 1000
keep_checkpoints: 2
max_skipped_steps: 10
tensorboard: false
export_dtype: float16
model:
  variant: joint
  content: {width: 4, depth: 1, heads: 1, mlp_ratio: 3.0, qk_norm: true}
  prior: {width: 48, depth: 2, heads: 2, mlp_ratio: 2.0, qk_norm: true}
  classes: 101
  class_names: []
  null_class: true
  count_conditioning: true
  order_rows: 10
  tokenizer: null
  tokenizer_hash: null
  latent_channels: 64
  registers: 2
  grid: [2, 16, 16]
  cfg_scale: 1.5
  content_shift: [0.0, 1.0]
  position_shift: [2.0, 0.3]
  prior_grid: null
  unplaced_rows: null
flow: {class_dropout: 0.1, count_dropout: 0.1, position_dropout: 0.1, position_weight: 1.0,
  prior_weight: 0.1, prior_weight_decay: 0.01}
conditional: true
tokenizer: null
statistics_clips: 4096
# the data's fingerprint is 23e5153576057c46

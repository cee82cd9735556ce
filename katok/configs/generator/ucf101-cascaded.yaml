# The paper's generator training. SiT-XL, the mask prior and the dropouts are the defaults; classes come from the data.
recipe: generator
output: runs/ucf101-cascaded
model: {variant: cascaded}
steps: 100000
batch: 256
ema_warmup: false
precision: bf16
optimizer: {lr: 1.0e-4, betas: [0.9, 0.999], weight_decay: 0, schedule: constant, clip_norm: 0}
save_every: 10000
keep_checkpoints: 0 # all, for gFVD against training time

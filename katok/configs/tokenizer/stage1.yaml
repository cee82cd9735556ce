# The paper's stage 1: one resolution, from random weights. The model and the loss weights are the defaults.
recipe: tokenizer
output: runs/stage1
steps: 210000
batch: 256
micro_batch: 16
ema_warmup: false
precision: bf16 # the paper trains in fp32
activation_checkpointing: true
optimizer: {lr: 5.0e-5, betas: [0.9, 0.999], weight_decay: 1.0e-4, warmup: 2000}
gate: {tau: [2.0, 0.1], tau_steps: 10000}
loss: {ramp: [5000, 20000]}
pretrained: {s3d: torchvision, vjepa2: facebook/vjepa2-vith-fpc64-256, vgg: torchvision}
data:
  shapes: [[16, 256, 256]] # frames, height, width
  workers: 8

# The paper's stage 3: adversarial fine-tuning.
extends: stage2.yaml
init: runs/stage2/model
output: runs/stage3
stream: 2
steps: 50000
optimizer: {lr: 1.0e-6, betas: [0.5, 0.999], warmup: 500}
gan:
  weight: 0.1
  optimizer: {lr: 5.0e-5, betas: [0.0, 0.9], weight_decay: 0, warmup: 500}

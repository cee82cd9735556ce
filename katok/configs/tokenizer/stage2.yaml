# The paper's stage 2: ten clip shapes.
extends: stage1.yaml
init: runs/stage1/model
output: runs/stage2
stream: 1 # so that it does not replay the batches of stage 1
steps: 30000
micro_batch: 8
gate: {tau: [0.1, 0.1], tau_steps: 0}
loss: {ramp: [0, 0]}
data:
  shapes:
    - [16, 256, 256]
    - [24, 256, 256]
    - [32, 256, 256]
    - [64, 256, 256]
    - [8, 512, 512]
    - [16, 512, 512]
    - [16, 368, 640]
    - [16, 640, 368]
    - [32, 240, 416]
    - [32, 416, 240]

# The second of the two runs that make tiny-v2: it goes on from the first, while the rate falls to zero.
extends: tiny-v2-first.yaml
init: runs/tiny-v2-first/model
output: runs/tiny-v2
seed: 1
stream: 0
steps: 1100
optimizer: {schedule: cosine, warmup: 20}
loss: {sparsity: 0.032}
export_dtype: float16

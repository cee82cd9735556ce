# The paper's sweep of the sparsity weight: stage 1, with symmetric patches, for 70K steps.
extends: tokenizer/stage1
output: runs/sparsity/lambda-0.01
steps: 70000
model: {decoder_patch: [8, 16, 16]}
gate: {max_collapsed_steps: 0} # the larger weights are expected to collapse
loss: {sparsity: 0.01}

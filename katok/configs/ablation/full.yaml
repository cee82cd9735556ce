# The baseline of the ablations: stage 1, for 100K steps. Each of the others removes one thing from it.
extends: tokenizer/stage1
output: runs/ablation/full
steps: 100000
gate: {max_collapsed_steps: 0} # two of the ablations are expected to collapse

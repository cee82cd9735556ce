extends: full.yaml
output: runs/ablation/no-gumbel-softmax
gate: {gumbel: false}

extends: full.yaml
output: runs/ablation/no-registers
model: {registers: 0}

extends: full.yaml
output: runs/ablation/no-asymmetric-decoding
model: {decoder_patch: [8, 16, 16]}

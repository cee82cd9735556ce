extends: full.yaml
output: runs/ablation/no-soft-attention-mask
model: {soft_attention_mask: false}

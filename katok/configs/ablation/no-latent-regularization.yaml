extends: full.yaml
output: runs/ablation/no-latent-regularization
loss: {latent_noise: 0, alignment: 0}

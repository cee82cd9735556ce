# The paper's ImageNet model with 16x16 patches: stage 1's procedure, with image LPIPS.
extends: tokenizer/stage1
output: runs/image16
micro_batch: null
activation_checkpointing: false
model: {patch: [1, 16, 16], decoder_patch: [1, 16, 16], latent_channels: 32, passes: [[1, 256, 256]], overlap: [0, 32, 32]}
loss: {video_lpips: 0, lpips: 0.1}
data: {shapes: [[1, 256, 256]]}

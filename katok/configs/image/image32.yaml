# The paper's ImageNet model with 32x32 patches: stage 1's procedure, with image LPIPS.
extends: tokenizer/stage1
output: runs/image32
micro_batch: null
activation_checkpointing: false
model: {patch: [1, 32, 32], decoder_patch: [1, 32, 32], latent_channels: 64, passes: [[1, 256, 256]], overlap: [0, 32, 32]}
loss: {video_lpips: 0, lpips: 0.1}
data: {shapes: [[1, 256, 256]]}

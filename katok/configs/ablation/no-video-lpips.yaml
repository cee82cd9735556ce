extends: full.yaml
output: runs/ablation/no-video-lpips
loss: {video_lpips: 0, lpips: 0.1}

format: katok-generator
version: 1
variant: joint
content: {width: 4, depth: 1, heads: 1, mlp_ratio: 3.0, qk_norm: true}
prior: {width: 48, depth: 2, heads: 2, mlp_ratio: 2.0, qk_norm: true}
classes: 4
class_names: [red-still, red-moving, blue-still, blue-moving]
null_class: true
count_conditioning: true
order_rows: 10
tokenizer: tiny-v1
tokenizer_hash: 46afe233139d522c70f22e3e34d218731c8cc35a89ec8745472703e363523d71
latent_channels: 64
registers: 2
grid: [2, 2, 2]
cfg_scale: 1.5
content_shift: [0.0, 1.0]
position_shift: [2.0, 0.3]
prior_grid: null
unplaced_rows: null

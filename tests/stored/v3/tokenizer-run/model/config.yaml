format: katok-tokenizer
version: 2
width: 12
heads: 1
mlp_ratio: 2.0
latent_channels: 4
encoder_layers: 1
decoder_layers: 1
channels: 3
patch: [2, 4, 4]
decoder_patch: [2, 4, 4]
registers: 2
mask_floor: 0.01
latent_norm: true
soft_attention_mask: true
passes:
- [2, 12, 12]
overlap: [0, 0, 0]
always_kept: null
rope_base_grid: null
query_grid: null
latent_positions: true
slab_group: 2
architecture: grid

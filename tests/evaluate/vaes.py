"""The video VAEs of diffusers, each with its real strides and the least width that it takes."""

import diffusers
import pytest

_FOUR = (8,) * 4
_LTX = {
    "latent_channels": 8,
    "block_out_channels": _FOUR,
    "decoder_block_out_channels": _FOUR,
    "layers_per_block": (1,) * 5,
    "decoder_layers_per_block": (1,) * 5,
}
_LTX_095 = {
    "latent_channels": 8,
    "block_out_channels": (8, 16, 32, 64, 128),
    "down_block_types": ("LTXVideo095DownBlock3D",) * 4,
    "decoder_block_out_channels": (8, 16, 32),
    "layers_per_block": (1,) * 5,
    "decoder_layers_per_block": (1,) * 4,
    "spatio_temporal_scaling": (True,) * 4,
    "decoder_spatio_temporal_scaling": (True,) * 3,
    "decoder_inject_noise": (False,) * 4,
    "downsample_type": ("spatial", "temporal", "spatiotemporal", "spatiotemporal"),
    "upsample_residual": (True,) * 3,
    "upsample_factor": (2,) * 3,
    "timestep_conditioning": True,
    "spatial_compression_ratio": 32,
    "temporal_compression_ratio": 8,
}
_BLOCKS = {"block_out_channels": _FOUR, "layers_per_block": 1, "norm_num_groups": 2}
_WAN = {"base_dim": 4, "num_res_blocks": 1}
_VIDTOK = {"ch": 4, "num_res_blocks": 1}

# For each: its class, its settings, and the tokens of a clip of 12 frames of 32x32.
VAES = {
    "ltx-0.9.0": ("AutoencoderKLLTXVideo", _LTX, 3),
    "ltx-0.9.1": (
        "AutoencoderKLLTXVideo",
        _LTX | {"timestep_conditioning": True, "decoder_inject_noise": (True,) * 5},
        3,
    ),
    "ltx-0.9.5": ("AutoencoderKLLTXVideo", _LTX_095, 3),
    "ltx-2": (
        "AutoencoderKLLTX2Video",
        _LTX_095
        | {
            "block_out_channels": (16, 32, 64, 128),
            "down_block_types": ("LTX2VideoDownBlock3D",) * 4,
            "decoder_spatial_padding_mode": "zeros",
        },
        3,
    ),
    "cosmos": (
        "AutoencoderKLCosmos",
        {"encoder_block_out_channels": _FOUR, "decode_block_out_channels": _FOUR, "num_layers": 1},
        3 * 4 * 4,
    ),
    "wan-2.1": ("AutoencoderKLWan", _WAN, 4 * 4 * 4),
    "wan-2.2": (
        "AutoencoderKLWan",
        _WAN
        | {"in_channels": 12, "out_channels": 12, "patch_size": 2, "scale_factor_spatial": 16}
        | {"is_residual": True},
        4 * 2 * 2,
    ),
    "cogvideox": ("AutoencoderKLCogVideoX", _BLOCKS, 5 * 4 * 4),
    "hunyuan": ("AutoencoderKLHunyuanVideo", _BLOCKS, 4 * 4 * 4),
    "hunyuan-1.5": (
        "AutoencoderKLHunyuanVideo15",
        {"block_out_channels": (8,) * 5, "layers_per_block": 1, "latent_channels": 4},
        4 * 2 * 2,
    ),
    "magvit": ("AutoencoderKLMagvit", _BLOCKS, 4 * 4 * 4),
    "mochi": (
        "AutoencoderKLMochi",
        {
            "encoder_block_out_channels": (32,) * 4,
            "decoder_block_out_channels": (32,) * 4,
            "layers_per_block": (1,) * 5,
        },
        3 * 4 * 4,
    ),
    "kvae": (
        "AutoencoderKLKVAEVideo",
        {"ch": 32, "ch_mult": (1, 1, 1), "num_res_blocks": 1},
        4 * 8 * 8,
    ),
    "kandinsky": (
        "Kandinsky6SRVAE",
        {
            "latent_channels": 4,
            "encoder_block_out_channels": (8,) * 5,
            "decoder_block_out_channels": (8,) * 5,
            "layers_per_block": 1,
        },
        4 * 2 * 2,
    ),
    "minimax": (
        "AutoencoderKLMiniMaxH3",
        _BLOCKS
        | {"block_out_channels": (8,) * 6, "decoder_num_layers": 1}
        | {"decoder_num_attention_heads": 1},
        7 * 2 * 2,
    ),
    "vidtok": ("AutoencoderVidTok", _VIDTOK, 4 * 4 * 4),
    "vidtok-discrete": (
        "AutoencoderVidTok",
        _VIDTOK | {"regularizer": "fsq", "z_channels": 6, "double_z": False},
        4 * 4 * 4,
    ),
    "vidtok-acausal": ("AutoencoderVidTok", _VIDTOK | {"is_causal": False}, 4 * 4 * 4),
    "allegro": ("AutoencoderKLAllegro", _BLOCKS | {"sample_size": 128}, 6 * 16 * 16),
}


def save_vae(name, folder):
    """Gives the VAE, with seeded weights. Those that start at zero are made to matter too."""
    kind, settings, _ = VAES[name]
    if not hasattr(diffusers, kind):
        pytest.skip(f"diffusers {diffusers.__version__} lacks {kind}")
    vae = getattr(diffusers, kind)(**settings).eval().requires_grad_(False)
    for weight in vae.parameters():
        if not weight.any():
            weight.normal_(std=0.1)
    vae.save_pretrained(folder)
    return vae

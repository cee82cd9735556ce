"""The authors' generator checkpoints, translated to our config and tensor names."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

import torch
from torch import Tensor

from .._base import InputError, build
from .._store import renamed
from ._config import POSITION_CHANNELS, GeneratorConfig, Size

_RENAMES = (
    (r"^(?!position_prior\.)", "content."),
    (r"^position_prior\.", "prior."),
    (r"\.x_embedder\.", ".input."),
    (r"\.pos_embed$", ".row_table"),
    (r"\.y_embedder\.embedding_table\.weight$", ".label_table"),
    (r"\.t_embedder\.mlp\.", ".time_embedder."),
    (r"\.t_pos_embedder\.mlp\.", ".position_time_embedder."),
    (r"\.token_len_embedder\.mlp\.", ".count_embedder."),
    (r"\.pos_to_embed\.", ".position_embedder."),
    (r"(embedder\.)0\.|(mlp\.)fc1\.", r"\1\2up."),
    (r"(embedder\.)2\.|(mlp\.)fc2\.", r"\1\2down."),
    (r"final_layer\.adaLN_modulation\.1", "final_modulation"),
    (r"adaLN_modulation\.1", "modulation"),
    (r"final_layer\.linear|attn\.proj", "output"),
    (r"attn\.qkv", "qkv"),
    (r"attn\.q_norm\.weight", "query_gain"),
    (r"attn\.k_norm\.weight", "key_gain"),
)


@dataclass(frozen=True)
class _Model:
    num_classes: int
    input_dim: int = 64
    hidden_size: int = 1152
    depth: int = 28
    num_heads: int = 16
    mlp_ratio: float = 4.0
    class_dropout_prob: float = 0.1
    max_tokens: int = 8192
    embed_token_len: bool = True
    token_len_dropout_prob: float = 0.0
    sinusoidal_1d_pos_embed: bool = False
    predict_pos: bool = False
    use_position_prior: bool = False
    qk_norm: bool = False
    prior_hidden_size: int = 192
    prior_depth: int = 12
    prior_num_heads: int = 3
    prior_n_reg: int = 2
    prior_grid: tuple[int, int, int] = (2, 16, 16)
    prior_qk_norm: bool = True


@dataclass(frozen=True)
class _Sampling:
    n_registers: int
    patch_grid: tuple[int, int, int] | None = None
    cfg_scale: float = 4.0
    content_mu: float = 0.0
    content_sigma: float = 1.0
    pos_mu: float = 2.0
    pos_sigma: float = 0.3
    pos_channel_mean: tuple[float, float, float] = (0.0, 0.0, 0.0)
    pos_channel_std: tuple[float, float, float] = (1.0, 1.0, 1.0)


@dataclass(frozen=True)
class _Config:
    variant: Literal["cascaded", "joint"]
    model: _Model
    sampling: _Sampling


def _known(kind: type, values: Mapping[str, Any]) -> dict[str, Any]:
    return {
        field.name: values[field.name] for field in dataclasses.fields(kind) if field.name in values
    }


def _parsed(values: Mapping[str, Any]) -> _Config:
    """Only the `model` section refuses unknown keys."""
    if "variant" not in values:
        raise InputError("this is not a generator's config: it has neither `format` nor `variant`")
    sampling = values.get("sampling")
    sampling = _known(_Sampling, sampling) if isinstance(sampling, dict) else sampling
    return build(_Config, _known(_Config, values) | {"sampling": sampling})


def convert_config(values: Mapping[str, Any]) -> GeneratorConfig:
    parsed = _parsed(values)
    model = parsed.model
    sampling = parsed.sampling
    cascaded = parsed.variant == "cascaded"
    grid = sampling.patch_grid or model.prior_grid
    return GeneratorConfig(
        variant=parsed.variant,
        content=Size(
            model.hidden_size, model.depth, model.num_heads, model.mlp_ratio, model.qk_norm
        ),
        prior=Size(
            model.prior_hidden_size,
            model.prior_depth,
            model.prior_num_heads,
            4.0,
            model.prior_qk_norm,
        ),
        classes=model.num_classes,
        null_class=model.class_dropout_prob > 0,
        count_conditioning=model.embed_token_len,
        order_rows=model.max_tokens,
        latent_channels=model.input_dim - (0 if cascaded else POSITION_CHANNELS),
        registers=sampling.n_registers,
        grid=grid,
        cfg_scale=sampling.cfg_scale,
        content_shift=(sampling.content_mu, sampling.content_sigma),
        position_shift=(sampling.pos_mu, sampling.pos_sigma),
        prior_grid=model.prior_grid if cascaded and model.prior_grid != grid else None,
        unplaced_rows=model.prior_n_reg
        if cascaded and model.prior_n_reg != sampling.n_registers
        else None,
    )


def has_release_names(weights: Mapping[str, Tensor]) -> bool:
    return "x_embedder.weight" in weights


def convert_weights(
    weights: Mapping[str, Tensor],
    latent_stats: Mapping[str, Tensor],
    config: GeneratorConfig,
    values: Mapping[str, Any],
) -> dict[str, Tensor]:
    """Renames the authors' tensors, and adds the statistics that their format keeps elsewhere."""
    # The cascade's content model never reads its `pos_embed`, and the grid's coordinates follow from its size.
    unused = ("pos_embed", "prior_grid_coords") if config.variant == "cascaded" else ()
    converted = {}
    for name, tensor in weights.items():
        if name not in unused:
            converted[renamed(name, _RENAMES)] = tensor.squeeze(0) if tensor.ndim == 3 else tensor

    for name, tensor in latent_stats.items():
        converted[f"statistics.{name}"] = tensor.flatten() if name.startswith("content") else tensor
    sampling = _parsed(values).sampling
    converted["statistics.position_mean"] = torch.tensor(sampling.pos_channel_mean)
    converted["statistics.position_std"] = torch.tensor(sampling.pos_channel_std)
    converted["statistics.count_histogram"] = torch.zeros(()).expand(
        max(1, config.classes), config.max_tokens + 1
    )
    return converted

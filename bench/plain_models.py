"""The same models, with the same weights, in plain PyTorch: SDPA, on padded or on packed batches."""

import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from katok._nn._layers import MLP, Float32Linear, Linear, layer_norm
from katok._nn._ops import Ops
from katok._nn._packing import Packing
from katok.generator._sit import Condition, SiT, SiTBlock
from katok.tokenizer import KATok
from katok.tokenizer._config import Triple
from katok.tokenizer._decoder import Decoder, DoubleStreamBlock, Stream
from katok.tokenizer._encoder import SingleStreamBlock
from katok.tokenizer._positions import positions
from katok_kernels import rope3d_table

from .plain_ops import (
    adaln,
    gated_residual,
    gelu,
    onednn_linear,
    rope_with_norm,
    sdpa,
    sdpa_kv_trick,
    sdpa_loop,
)

ROUTES = {"a mask": sdpa, "the KV trick": sdpa_kv_trick}


class _MLP(MLP):
    def forward(self, x: Tensor) -> Tensor:
        return self.down(gelu(self.up(x)))


class _SingleStreamBlock(SingleStreamBlock):
    def forward(self, x: Tensor, rope: Tensor) -> Tensor:
        qkv, hidden = self.input(layer_norm(x)).split(self.split, dim=-1)
        q, k, v = qkv.unflatten(-1, (3, self.heads, -1)).unbind(-3)
        attended = sdpa(
            rope_with_norm(q, rope, self.query_gain), rope_with_norm(k, rope, self.key_gain), v
        )
        return x + self.output(torch.cat([attended.flatten(-2), gelu(hidden)], dim=-1))


class _DoubleStreamBlock(DoubleStreamBlock):
    route: str

    @staticmethod
    def _heads(stream: Stream, x: Tensor, rope: Tensor | None) -> list[Tensor]:
        q, k, v = stream.qkv(layer_norm(x)).unflatten(-1, (3, *stream.head_shape)).unbind(-3)
        pairs = (q, stream.query_gain), (k, stream.key_gain)
        if rope is None:
            return [*(F.rms_norm(x, x.shape[-1:], gain.to(x.dtype), 1e-6) for x, gain in pairs), v]
        return [*(rope_with_norm(x, rope, gain) for x, gain in pairs), v]

    @staticmethod
    def _update(stream: Stream, x: Tensor, attended: Tensor) -> Tensor:
        x = x + stream.output(attended.flatten(-2))
        return x + stream.mlp(layer_norm(x))

    def forward(
        self, latents: Tensor, queries: Tensor, rope: Tensor, bias: Tensor | None
    ) -> tuple[Tensor | None, Tensor]:
        streams = zip(
            self._heads(self.latent, latents, None),
            self._heads(self.query, queries, rope),
            strict=True,
        )
        q, k, v = (torch.cat(pair, dim=1) for pair in streams)
        attended = (sdpa if bias is None else ROUTES[self.route])(q, k, v, bias)
        of_latents, of_queries = attended.split([latents.shape[1], queries.shape[1]], dim=1)
        queries = self._update(self.query, queries, of_queries)
        return self._update(
            self.latent, latents, of_latents
        ) if self.latent.updates else None, queries


class _Decoder(Decoder):
    def forward(
        self,
        latents: Tensor,
        packing: Packing,
        grid: Triple,
        query_grid: Triple,
        key_bias: Tensor | None = None,
    ) -> Tensor:
        """Dropped tokens are left out here too, as far as padding to the batch's longest allows."""
        device = latents.device
        cells = math.prod(query_grid)
        packing = Packing.of(packing.counts, device)
        batch = len(packing.counts)
        bias = key_bias
        if bias is not None or batch * packing.longest > len(latents):
            padding = torch.full((batch, packing.longest, 1), -1e4, device=device)
            given = torch.zeros_like(latents[:, :1]).float() if bias is None else bias[:, None]
            bias = F.pad(packing.unpack(given, padding)[..., 0], (0, cells))
        x = self.latent_norm(self.input(packing.unpack(latents)))
        queries = self.query.expand(batch, cells, -1)
        rope = rope3d_table(positions(self.config, query_grid, device), self.config.head_width)
        for block in self.blocks:
            x, queries = block(x, queries, rope, bias)
        return queries


def _modulated(x: Tensor, shift: Tensor, scale: Tensor) -> Tensor:
    return torch.addcmul(shift, layer_norm(x), 1 + scale)


def _normed(x: Tensor, gain: Tensor) -> Tensor:
    return F.rms_norm(x, x.shape[-1:], gain.to(x.dtype), 2.0**-23).to(x.dtype)


class _SiTBlock(SiTBlock):
    def forward(self, x: Tensor, condition: Tensor, real: Tensor | None) -> Tensor:
        shift, scale, gate, mlp_shift, mlp_scale, mlp_gate = self.modulation(condition)[
            :, None
        ].chunk(6, dim=-1)
        q, k, v = self.qkv(_modulated(x, shift, scale)).unflatten(-1, (3, self.heads, -1)).unbind(2)
        attended = sdpa(_normed(q, self.query_gain), _normed(k, self.key_gain), v, real)
        x = torch.addcmul(x, gate, self.output(attended.flatten(2)))
        return torch.addcmul(x, mlp_gate, self.mlp(_modulated(x, mlp_shift, mlp_scale)))


class _SiT(SiT):
    def forward(self, x: Tensor, packing: Packing, given: Condition) -> Tensor:
        x = packing.unpack(self.embed(x, packing, given))
        condition = self.condition(given)
        ragged = x.shape[:2].numel() > len(packing.row)
        real = (
            torch.arange(packing.longest, device=x.device) < packing.counts[:, None]
            if ragged
            else None
        )
        for block in self.blocks:
            x = block(x, condition, real)
        return packing.pack(
            self.output(_modulated(x, *self.final_modulation(condition)[:, None].chunk(2, dim=-1)))
        )


class _Rows(NamedTuple):
    """Which sample each packed row belongs to."""

    sample: Tensor  # (total,)
    cu_seqlens: Tensor
    longest: int
    lengths: list[int] | None  # where `varlen_attn` cannot run

    def attend(self, q: Tensor, k: Tensor, v: Tensor) -> Tensor:
        if self.lengths is not None:
            return sdpa_loop(q, k, v, self.lengths)
        from torch.nn.attention.varlen import varlen_attn

        return varlen_attn(q, k, v, self.cu_seqlens, self.cu_seqlens, self.longest, self.longest)


class _PackedSiTBlock(SiTBlock):
    def forward(self, x: Tensor, condition: Tensor, rows: _Rows) -> Tensor:
        factors = self.modulation(condition).chunk(6, dim=1)
        shift, scale, gate, mlp_shift, mlp_scale, mlp_gate = factors
        modulated = adaln(x, shift, scale, rows.sample)
        q, k, v = self.qkv(modulated).unflatten(1, (3, self.heads, -1)).unbind(1)
        attended = rows.attend(_normed(q, self.query_gain), _normed(k, self.key_gain), v)
        x = gated_residual(x, self.output(attended.flatten(1)), gate, rows.sample)
        update = self.mlp(adaln(x, mlp_shift, mlp_scale, rows.sample))
        return gated_residual(x, update, mlp_gate, rows.sample)


class _PackedSiT(SiT):
    def forward(self, x: Tensor, packing: Packing, given: Condition) -> Tensor:
        has_varlen = x.is_cuda and self.precision() != torch.float32
        lengths = None if has_varlen else packing.counts.tolist()
        rows = _Rows(packing.sample, packing.cu_seqlens, packing.longest, lengths)
        x = self.embed(x, packing, given)
        condition = self.condition(given)
        for block in self.blocks:
            x = block(x, condition, rows)
        shift, scale = self.final_modulation(condition).chunk(2, dim=1)
        return self.output(adaln(x, shift, scale, rows.sample))


_PACKED = {SiTBlock: _PackedSiTBlock, SiT: _PackedSiT}
_PLAIN = {
    kind.__base__: kind
    for kind in (_MLP, _SingleStreamBlock, _DoubleStreamBlock, _Decoder, _SiTBlock, _SiT)
}


def make_plain(
    model: nn.Module, route: str = "a mask", onednn: bool = False, packed: bool = False
) -> nn.Module:
    """Changes each module's class in place, so that weights, sharding and the trainer stay exactly as they are."""
    classes = _PLAIN | _PACKED if packed else _PLAIN
    for module in model.modules():
        module.__class__ = classes.get(type(module), type(module))
        if isinstance(module, _DoubleStreamBlock):
            module.route = route
        if isinstance(module, Linear | Float32Linear):
            module.product = onednn_linear if onednn and isinstance(module, Linear) else F.linear
        if isinstance(module, KATok):
            module.ops = Ops("reference")
    return model

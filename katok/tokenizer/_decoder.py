"""The decoder: FLUX's double-stream blocks without modulation, on the kept latents alone."""

import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from katok_kernels.linear import HeadNorm, norm_of, output

from .._nn import (
    MLP,
    Block,
    Linear,
    Ops,
    Packing,
    Residual,
    can_fuse,
    head_spans,
    input_dtype,
    is_watched,
    truncated_normal,
)
from ._config import TokenizerConfig, Triple
from ._positions import paper_rope, slab_phase


class _Rows(NamedTuple):
    """The rows of one stream."""

    cu_seqlens: Tensor  # int32 (B + 1,)
    longest: int
    rope: Tensor | None


class _JointSequence(NamedTuple):
    """The keys and values that both streams attend to: each sample's latents, then its queries."""

    latents: _Rows
    queries: _Rows
    cu_seqlens: Tensor  # int32 (B + 1,)
    order: Tensor  # int64: which row of the latents, followed by the queries, lies at each place
    key_bias: Tensor | None

    @property
    def batch(self) -> int:
        return self.cu_seqlens.shape[0] - 1

    @property
    def longest(self) -> int:
        return self.latents.longest + self.queries.longest


class _Prepared(NamedTuple):
    """Both streams, with their updates added, and their heads (rows, H, d) for attention."""

    latent_x: Tensor
    query_x: Tensor
    latent_q: Tensor | None
    query_q: Tensor | None
    k: Tensor
    v: Tensor


class Stream(nn.Module):
    """One tower of a double-stream block. A tower that nothing reads afterwards only offers keys and values."""

    fusable = True

    def __init__(self, config: TokenizerConfig, ops: Ops, *, updates: bool = True) -> None:
        super().__init__()
        self.ops = ops
        self.head_shape = (config.heads, config.head_width)
        self.updates = updates
        self.qkv = Linear(config.width, 3 * config.width, ops, bias=False)
        # The query weights of a tower that does not update go unused; the paper's model has them all the same.
        self.query_gain = nn.Parameter(torch.ones(config.head_width))
        self.key_gain = nn.Parameter(torch.ones(config.head_width))
        if updates:
            self.output = Linear(config.width, config.width, ops)
            self.mlp = MLP(config.width, config.mlp_width, ops)

    def norm(self, stream: Residual) -> tuple[Tensor, Tensor]:
        """Gives the stream (..., D) with its update added, and its norm."""
        return self.ops.add_norm(stream.x, stream.update, input_dtype(self.qkv, stream.x))

    def project(self, normed: Tensor) -> Tensor:
        """Gives q, k and v as (..., 3, H, d). A tower that does not update gives only k and v."""
        heads = (-1, *self.head_shape)
        if self.updates:
            return self.qkv(normed).unflatten(-1, heads)
        width = normed.shape[-1]
        if type(self.qkv) is not Linear or (
            not torch.compiler.is_compiling() and is_watched(self.qkv)
        ):
            return self.qkv(normed)[..., width:].unflatten(-1, heads)
        return self.ops.linear(normed, self.qkv.weight[width:]).unflatten(-1, heads)

    def rotate(
        self, projected: Tensor, rope: Tensor | None
    ) -> tuple[Tensor | None, Tensor, Tensor]:
        """Gives q, k and v, each (rows, H, d), with q and k normed and rotated."""
        if not self.updates:
            k, v = projected.unbind(-3)
            return None, self.ops.rope3d(k, rope, norm_weight=self.key_gain), v
        q, k, v = projected.unbind(-3)
        q, k = self.ops.rope3d_pair(q, k, rope, self.query_gain, self.key_gain)
        return q.flatten(0, -3), k.flatten(0, -3), v.flatten(0, -3)

    def project_into(
        self, x: Tensor, rope: Tensor | None, k: Tensor, v: Tensor, places: Tensor
    ) -> Tensor | None:
        """Fuses the three steps above. It gives q, and writes k and v to their places in the joint sequence."""
        queries, keys, values = head_spans(x.shape[-1])
        normed = norm_of(x)
        self.qkv.fused(
            normed, keys, heads=HeadNorm(self.key_gain, rope), out=k.flatten(1), places=places
        )
        self.qkv.fused(normed, values, out=v.flatten(1), places=places)
        if not self.updates:
            return None
        q = self.qkv.fused(normed, queries, heads=HeadNorm(self.query_gain, rope))
        return q.view(-1, *self.head_shape)

    def update(self, x: Tensor, attended: Tensor) -> Residual:
        """Adds the attention's result (..., H, d) to x (..., D), and runs the MLP."""
        if can_fuse(self, x, attended):
            x = self.output.fused(attended.flatten(-2), residual=x)
            return Residual(self.mlp.fused(norm_of(x)))
        x, normed = self.norm(Residual(x, self.output(attended.flatten(-2))))
        return Residual(x, self.mlp(normed))


class DoubleStreamBlock(Block):
    """Latents and queries each have weights of their own, and meet in one attention."""

    def __init__(self, config: TokenizerConfig, ops: Ops, *, last: bool) -> None:
        super().__init__()
        self.ops = ops
        self.latent = Stream(config, ops, updates=not last)
        self.query = Stream(config, ops)

    def forward(
        self, latents: Residual, queries: Residual, joint: _JointSequence
    ) -> tuple[Residual | None, Residual]:
        """latents (total, D); queries (B, P, D), or (1, 1 or P, D) where all samples or cells start the same."""
        cells = (joint.batch, joint.queries.longest)

        settled = latents.update is None and queries.update is None
        if settled and queries.x.shape[:2] == cells and can_fuse(self, latents.x, queries.x):
            prepared = self._prepare_fused(latents.x, queries.x, joint)
        else:
            prepared = self._prepare(latents, queries, joint)
        latent_x, query_x, latent_q, query_q, k, v = prepared
        assert query_q is not None

        # Update the queries.
        attended = self._attend(query_q, k, v, joint.queries, joint)
        queries = self.query.update(query_x.expand(*cells, -1), attended.unflatten(0, cells))

        # Update the latents, unless this is the last block.
        if latent_q is None:
            return None, queries
        attended = self._attend(latent_q, k, v, joint.latents, joint)
        return self.latent.update(latent_x, attended), queries

    def _prepare(self, latents: Residual, queries: Residual, joint: _JointSequence) -> _Prepared:
        latent_x, normed = self.latent.norm(latents)
        projected = self.latent.project(normed)
        latent_q, latent_k, latent_v = self.latent.rotate(projected, joint.latents.rope)

        # Queries that start the same are projected once, and only then spread over the grid.
        query_x, normed = self.query.norm(queries)
        projected = self.query.project(normed).expand(
            joint.batch, joint.queries.longest, -1, -1, -1
        )
        query_q, query_k, query_v = self.query.rotate(projected, joint.queries.rope)

        # Both streams attend to the same keys and values.
        k, v = self.ops.join((latent_k, latent_v), (query_k, query_v), joint.order)
        return _Prepared(latent_x, query_x, latent_q, query_q, k, v)

    def _prepare_fused(self, latents: Tensor, queries: Tensor, joint: _JointSequence) -> _Prepared:
        order = joint.order
        places = torch.empty_like(order).scatter_(
            0, order, torch.arange(len(order), device=order.device)
        )
        k = output(latents, (len(order), *self.query.head_shape))
        v = output(latents, k.shape)
        latent_q = self.latent.project_into(
            latents, joint.latents.rope, k, v, places[: len(latents)]
        )
        query_q = self.query.project_into(queries, joint.queries.rope, k, v, places[len(latents) :])
        return _Prepared(latents, queries, latent_q, query_q, k, v)

    def _attend(
        self, q: Tensor, k: Tensor, v: Tensor, rows: _Rows, joint: _JointSequence
    ) -> Tensor:
        return self.ops.varlen_attention(
            q,
            k,
            v,
            rows.cu_seqlens,
            joint.cu_seqlens,
            rows.longest,
            joint.longest,
            key_bias=joint.key_bias,
        )


class Decoder(nn.Module):
    """Turns latents into a feature for each cell of a query grid. The alignment loss uses a small one too."""

    def __init__(self, config: TokenizerConfig, ops: Ops) -> None:
        super().__init__()
        self.config = config
        self.input = Linear(config.latent_channels, config.width)
        self.latent_norm = (
            nn.LayerNorm(config.width, eps=1e-5) if config.latent_norm else nn.Identity()
        )
        self.query = nn.Parameter(truncated_normal(torch.empty(config.width)))
        if config.latent_positions:
            self.latent_kinds = nn.Parameter(
                truncated_normal(torch.empty(1 + config.slab_group, config.width))
            )
        if config.slab_group > 1:
            self.query_period = config.slab_group * config.patch[0] // config.decoder_patch[0]
            self.query_kinds = nn.Parameter(
                truncated_normal(torch.empty(self.query_period, config.width))
            )
        last = config.decoder_layers - 1
        self.blocks = nn.ModuleList(
            DoubleStreamBlock(config, ops, last=layer == last) for layer in range(last + 1)
        )

    def forward(
        self,
        latents: Tensor,
        packing: Packing,
        grid: Triple,
        query_grid: Triple,
        key_bias: Tensor | None = None,
    ) -> Tensor:
        """Gives features (B, P, D) for packed latents (total, Z).

        Args:
            packing: its `row` is each latent's place among a sample's registers and patches.
            grid: the encoder's.
            key_bias: (total,), the soft attention mask, log(mask + eps).
        """
        config = self.config
        device = latents.device

        x = self.latent_norm(self.input(latents).to(self.query.dtype))
        if (
            config.latent_positions
        ):  # which are registers, and which slab of its group each other one is from
            kinds = F.pad(1 + slab_phase(grid, config.slab_group, device), (config.registers, 0))
            x = x + F.embedding(kinds[packing.row], self.latent_kinds)

        # Without gradients, a parameter's view would still claim one, which PyTorch's FLOP counter cannot follow.
        queries = (self.query if torch.is_grad_enabled() else self.query.detach()).view(1, 1, -1)
        if config.slab_group > 1:
            queries = queries + F.embedding(
                slab_phase(query_grid, self.query_period, device), self.query_kinds
            )

        joint = self._joint_sequence(packing, grid, query_grid, key_bias)
        streams = (Residual(x), Residual(queries))
        for block in self.blocks:
            streams = block(*streams, joint)
        _, last = streams
        return last.x if last.update is None else last.x + last.update

    def _joint_sequence(
        self, packing: Packing, grid: Triple, query_grid: Triple, key_bias: Tensor | None
    ) -> _JointSequence:
        config = self.config
        device = packing.row.device
        batch = packing.counts.shape[0]
        cells = math.prod(query_grid)

        # In the paper every latent sits at position zero, where nothing turns, and learns to carry its own.
        latent_rope = None
        if config.latent_positions:
            every_row = paper_rope(config, grid, device, registers=config.registers)
            latent_rope = every_row.index_select(0, packing.row)
        within = grid if config.latent_positions else None
        query_rope = paper_rope(config, query_grid, device, within=within)

        # Sorting by sample leaves each sample's latents before its queries.
        query_sample = torch.arange(batch * cells, device=device) // cells
        order = torch.cat([packing.sample, query_sample]).argsort(stable=True)
        if key_bias is not None:
            key_bias = F.pad(key_bias, (0, batch * cells)).index_select(0, order)

        query_offsets = torch.arange(batch + 1, dtype=torch.int32, device=device) * cells
        return _JointSequence(
            latents=_Rows(packing.cu_seqlens, packing.longest, latent_rope),
            queries=_Rows(query_offsets, cells, query_rope),
            cu_seqlens=packing.cu_seqlens + query_offsets,
            order=order,
            key_bias=key_bias,
        )

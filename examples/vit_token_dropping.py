"""Add learned token dropping to a ViT from transformers, without editing it.

The task is to tell the colour of the few lit patches of a noisy picture. The gate learns to drop the rest.
"""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from transformers import AttentionInterface, ViTConfig, ViTForImageClassification

from katok_kernels import attention, varlen_attention
from katok_kernels.nn import GumbelGate


def gated_attention(
    module: nn.Module, q: Tensor, k: Tensor, v: Tensor, mask: None, *, scaling: float, **options: Any
) -> tuple[Tensor, None]:
    """transformers gives (B, H, N, D), and wants (B, N, H, D) back."""
    q, k, v = (x.transpose(1, 2) for x in (q, k, v))
    if (cu_seqlens := options.get("cu_seqlens")) is None:
        return attention(q, k, v, key_bias=options["key_bias"], scale=scaling), None
    lengths = cu_seqlens, cu_seqlens, q.shape[1], q.shape[1]
    return varlen_attention(q[0], k[0], v[0], *lengths, scale=scaling)[None], None


AttentionInterface.register("katok", gated_attention)


class DroppingViT(nn.Module):
    def __init__(self, config: ViTConfig) -> None:
        super().__init__()
        self.model = ViTForImageClassification._from_config(config, attn_implementation="katok")
        self.gate = GumbelGate(config.hidden_size, registers=1, tau=0.5)  # the class token always stays

    def forward(self, pixels: Tensor) -> tuple[Tensor, Tensor]:
        """Class logits, and the share of tokens kept."""
        vit = self.model.vit
        x = vit.embeddings(pixels)
        if self.training:  # every token stays, and the soft mask weakens it as a key
            gate = self.gate(x)
            options, kept, first = {"key_bias": gate.key_bias}, gate.mask.mean(), (slice(None), 0)
        else:  # dropped tokens are gone, and cost nothing
            values, _, cu_seqlens = self.gate.pack(x)
            options, kept = {"cu_seqlens": cu_seqlens}, cu_seqlens[-1] / x.shape[:2].numel()
            x, first = values[None], (0, cu_seqlens[:-1])
        for layer in vit.layers:
            x = layer(x, **options)
        return self.model.classifier(vit.layernorm(x[first])), kept


def pictures(count: int) -> tuple[Tensor, Tensor]:
    labels, lit = torch.randint(3, (count,)), torch.rand(count, 1, 4, 4).flatten(2).argsort().view(count, 1, 4, 4) < 3
    pixels = F.interpolate(lit * F.one_hot(labels, 3).view(count, 3, 1, 1).float(), scale_factor=4)
    return pixels + 0.1 * torch.randn_like(pixels), labels


def main() -> tuple[float, float]:
    torch.manual_seed(0)
    sizes = {"hidden_size": 32, "num_hidden_layers": 2, "num_attention_heads": 2, "intermediate_size": 64}
    model = DroppingViT(ViTConfig(image_size=16, patch_size=4, num_labels=3, **sizes))
    optimizer = torch.optim.AdamW(model.parameters(), lr=3e-3)
    for _ in range(200):
        pixels, labels = pictures(32)
        logits, kept = model(pixels)
        (F.cross_entropy(logits, labels) + 0.05 * kept).backward()
        optimizer.step()
        optimizer.zero_grad()
    pixels, labels = pictures(256)
    with torch.inference_mode():
        logits, kept = model.eval()(pixels)
    accuracy = float((logits.argmax(1) == labels).float().mean())
    print(f"accuracy {accuracy:.0%}, with {float(kept):.0%} of the tokens")
    return accuracy, float(kept)


if __name__ == "__main__":
    main()

import dataclasses
import math

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from safetensors.torch import load_file
from torch.utils.flop_counter import FlopCounterMode

from katok import InputError, KATok, KatokWarning, Tokens
from katok._nn._placement import parameter_count
from katok.tokenizer._flops import tokenizer_flops
from tests.support import GRID, SHARED, needs_shared, small_tokenizer

VARIANTS = [
    {},
    {"registers": 0},
    {"width": 36},
    {"latent_positions": True, "slab_group": 2},
    {"rope_base_grid": (3, 5)},
    GRID,
    GRID | {"slab_group": 3, "registers": 3},
]


def clips(batch=3):
    return torch.rand(batch, 3, 8, 16, 24) * 2 - 1


def test_the_paper_preset_has_the_released_parameter_count():
    assert parameter_count(KATok.from_preset("paper", device="meta")) == 340_133_506


@pytest.mark.parametrize(
    ("name", "tokens", "channels"), [("image16", 256, 32), ("image32", 64, 64)]
)
def test_the_image_presets_have_the_papers_grids(name, tokens, channels):
    model = KATok.from_preset(name, encoder_layers=1, decoder_layers=1)
    image, kept = model.reconstruct(torch.zeros(1, 3, 1, 256, 256))
    assert (image.shape, kept.mask.numel(), kept.values.shape[1]) == (
        (1, 3, 1, 256, 256),
        tokens,
        channels,
    )


@needs_shared
@pytest.mark.parametrize(
    "backend", ["reference", "cpu", pytest.param("triton", marks=pytest.mark.slow)]
)
def test_the_authors_fixture_is_reproduced(backend):
    device = "cuda" if backend == "triton" and torch.cuda.is_available() else "cpu"
    expected = load_file(SHARED / "fixtures/tokenizer/expected.safetensors", device)
    model = KATok.from_pretrained(
        SHARED / "fixtures/tokenizer", device=device, backend=backend
    ).requires_grad_(False)

    def close(found, key):
        torch.testing.assert_close(found, expected[key], atol=1e-4, rtol=0)

    for name in "ba":
        video = expected[f"{name}.video_u8"] / 127.5 - 1
        kept = expected[f"{name}.mask"][..., 0].bool()
        for field, found in model.posterior(video)._asdict().items():
            close(found, f"{name}.{field}")
        reconstruction, tokens = model.reconstruct(video)
        assert torch.equal(tokens.mask.flatten(1), kept[:, 2:])
        assert torch.equal(tokens.counts - 2, expected[f"{name}.counts"].long())
        assert torch.equal(tokens.mask.nonzero()[:, 1:], expected[f"{name}.positions"].long())
        torch.testing.assert_close(
            tokens.values, expected[f"{name}.latents"][kept], atol=1e-4, rtol=0
        )
        close(reconstruction, f"{name}.recon")
    soft = expected["soft.mask"]
    close(
        model.decode_soft(expected["a.mu"] * soft, soft[..., 0], tokens.mask.shape[1:])[
            :, :, ::5, ::5, ::5
        ],
        "soft.recon_sub",
    )


@pytest.mark.parametrize("changes", VARIANTS, ids=str)
def test_a_clip_gives_the_same_alone_and_in_a_batch(changes):
    model = small_tokenizer(**changes)
    video = clips(6)
    together, tokens = model.reconstruct(video)
    assert len(set(tokens.counts.tolist())) > 1
    torch.testing.assert_close(
        torch.cat([model.reconstruct(clip[None])[0] for clip in video]), together, atol=1e-4, rtol=0
    )


@pytest.mark.parametrize("changes", VARIANTS, ids=str)
def test_the_training_pass_at_zero_temperature_and_noise_is_inference(changes):
    model = small_tokenizer(**changes)
    video = clips()
    logits, mu, _ = model.posterior(video)
    out = model(video, 1e-6, gumbel=torch.zeros_like(logits), noise=torch.zeros_like(mu))
    torch.testing.assert_close(out.reconstruction, model.reconstruct(video)[0], atol=1e-4, rtol=0)


def test_removing_floored_tokens_equals_biasing_them():
    model = small_tokenizer()
    latents = torch.randn(2, 14, 8)
    mask = torch.rand(2, 14) * (torch.rand(2, 14) < 0.6)
    removed, biased = (
        model.decode_soft(latents, m, (2, 2, 3)) for m in (mask, mask.clamp_min(1e-30))
    )
    torch.testing.assert_close(removed, biased, atol=1e-4, rtol=0)


@pytest.mark.parametrize("changes", [{}, GRID], ids=str)
def test_the_kernels_give_the_references_gradients(changes):
    video = clips()
    gradients = []
    for backend in ("reference", "cpu"):
        model = small_tokenizer(backend, **changes)
        out = model(video, 0.5)
        (F.mse_loss(out.reconstruction, video) + out.mask.mean() + 1e-3 * out.kl.mean()).backward()
        gradients.append(
            {
                name: weight.grad
                for name, weight in model.named_parameters()
                if weight.grad is not None
            }
        )
    assert gradients[0]["gate.logits.weight"].any()
    torch.testing.assert_close(*gradients, atol=1e-5, rtol=1e-3)


def test_a_budget_keeps_the_likeliest_tokens():
    model = small_tokenizer()
    video = clips()
    logits = model.posterior(video).logits[:, 2:]
    tokens = model.encode(video, budget=7)
    likeliest = (logits[..., 0] - logits[..., 1]).topk(5).indices.sort().values
    assert torch.equal(tokens.mask.flatten(1).nonzero()[:, 1].view(3, 5), likeliest)
    assert model.encode(video, budget=torch.tensor([2, 9, 99])).counts.tolist() == [2, 9, 14]


def test_a_callers_mask_takes_the_gates_place():
    model = small_tokenizer()
    video = clips()
    keep = torch.rand(3, 2, 2, 3) < 0.5
    tokens = model.encode(video, keep=keep)
    assert torch.equal(tokens.mask, keep)
    torch.testing.assert_close(
        tokens.values, model.posterior(video).mu[F.pad(keep.flatten(1), (2, 0), value=True)]
    )


@pytest.mark.parametrize("changes", [{}, GRID], ids=str)
def test_gradients_pass_through_decode_on_request(changes):
    model = small_tokenizer("reference", **changes).double()
    tokens = model.encode(clips(2).double())
    values = tokens.values.clone().requires_grad_()
    assert not model.decode(dataclasses.replace(tokens, values=values)).requires_grad

    def decoded(values):
        return model.decode(dataclasses.replace(tokens, values=values), grad=True)[
            ..., ::4, ::8, ::8
        ]

    assert torch.autograd.gradcheck(decoded, values, fast_mode=True)
    decoded(values).sum().backward()
    assert model.decoder.input.weight.grad.any()


def test_numpy_arrays_and_scalars_are_taken_for_tensors():
    model = small_tokenizer(width=np.int64(48), patch=np.array([4, 8, 8]))
    assert model.fingerprint() == small_tokenizer().fingerprint()
    video = clips()
    keep = torch.rand(3, 2, 2, 3) < 0.5
    for options, numpy_options in (
        ({"budget": 5}, {"budget": np.uint16(5)}),
        ({"budget": torch.tensor([3, 4, 5])}, {"budget": np.array([5, 4, 3])[::-1]}),
        ({"keep": keep}, {"keep": keep.numpy()}),
    ):
        expected = model.encode(video, **options).values
        assert torch.equal(model.encode(video.double().numpy(), **numpy_options).values, expected)
    assert model(video.numpy(), np.float32(0.5)).reconstruction.shape == video.shape


@pytest.mark.parametrize("call", [KATok.encode, KATok.forward])
def test_floats_from_0_to_255_get_a_warning(call):
    with pytest.warns(KatokWarning, match="127.5"):
        call(small_tokenizer(), (clips() + 1) * 127.5)


def test_a_clip_with_no_token_at_all_decodes():
    model = small_tokenizer(registers=0)
    assert (
        model.decode(model.encode(clips(), keep=torch.zeros(3, 2, 2, 3, dtype=torch.bool)))
        .isfinite()
        .all()
    )


def test_the_matmuls_are_only_those_that_the_result_needs():
    model = small_tokenizer("reference").requires_grad_(False)
    with FlopCounterMode(display=False) as counter:
        tokens = model.reconstruct(clips(1), budget=9)[1]
    config = model.config
    rows = 2 + math.prod(tokens.mask.shape)
    heads_and_input = 2 * config.width * (rows * (2 + 2 * 8) + 9 * 8 + 3 * config.width)
    assert counter.get_total_flops() == tokenizer_flops(config, (2, 2, 3), 9) + heads_and_input


def test_the_grid_architectures_matmuls_are_counted():
    model = small_tokenizer("reference", **GRID).requires_grad_(False)
    with FlopCounterMode(display=False) as counter:
        model.reconstruct(clips(1))
    places = 1 + 2 * 3
    heads_and_input = 2 * places * (2 * 48 * (2 * 2 * 8 + 4) + 2 * 2)
    assert (
        counter.get_total_flops() == tokenizer_flops(model.config, (2, 2, 3), 9) + heads_and_input
    )


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (
            lambda model: model.encode(torch.zeros(1, 3, 7, 16, 16)),
            "multiples .* katok.encode_video",
        ),
        (lambda model: model.encode(torch.zeros(3, 8, 16, 16)), "float tensor"),
        (lambda model: model.encode(clips().byte()), "float tensor"),
        (lambda model: model.encode(clips(), budget=1), "registers"),
        (lambda model: model.encode(clips(), keep=torch.ones(3, 12).bool()), "keep"),
        (
            lambda model: model.decode(
                Tokens(torch.ones(4, 8), torch.tensor([5]), torch.ones(1, 1, 1, 3).bool())
            ),
            "counts",
        ),
        (lambda model: KATok.from_preset("large"), "preset"),
    ],
)
def test_a_wrong_call_names_the_cause(call, cause):
    with pytest.raises(InputError, match=cause):
        call(small_tokenizer())


@pytest.mark.parametrize("changes", [{}, GRID], ids=["paper", "grid"])
def test_vmap_takes_clips(changes):
    model = small_tokenizer(**changes)
    clips = torch.rand(2, 1, 3, 8, 16, 16)
    found = torch.vmap(lambda clip: model.posterior(clip).mu)(clips)
    torch.testing.assert_close(found[:, 0], model.posterior(clips[:, 0]).mu, rtol=1e-4, atol=1e-4)

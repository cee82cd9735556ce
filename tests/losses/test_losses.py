"""Each loss against a value worked out another way."""

import math

import pytest
import torch
import torch.nn.functional as F
import torchvision
from torchmetrics.functional.image.lpips import _LPIPS
from torchvision.transforms.functional import normalize
from transformers import VJEPA2Model

from katok import InputError
from katok._nn._layers import Float32Linear
from katok.losses import _adversarial
from katok.losses._alignment import Aligner, Teacher, TeacherShape, alignment_loss
from katok.losses._basic import l1, rms, sparsity
from katok.losses._perceptual import LPIPS, VideoLPIPS, _unit_features
from katok.video._psnr import psnr
from tests.support import randomized, small_tokenizer


def pair(frames=8, size=32):
    return (torch.rand(2, 2, 3, frames, size, size) * 2 - 1).unbind()


def test_l1_rms_sparsity_and_psnr_by_hand():
    video = torch.zeros(1, 1, 1, 1, 4)
    other = torch.tensor([0.0, 0.5, -0.5, 3.0]).view(1, 1, 1, 1, 4)
    assert l1(other, video).item() == 1
    assert rms(other, video).item() == pytest.approx(math.sqrt(9.5 / 4))
    assert psnr(other, video).item() == pytest.approx(
        10 * math.log10(4 / (1.5 / 4))
    )  # 3 is clamped to 1
    assert sparsity(torch.tensor([[1.0, 1.0, 0.5, 0.0, 0.25]]), 2).item() == 0.25


def test_video_lpips_is_the_distance_between_s3ds_unit_features(frozen_networks):
    network = torchvision.models.video.s3d().eval()
    network.load_state_dict(torch.load(frozen_networks.s3d))
    preset = torchvision.models.video.S3D_Weights.KINETICS400_V1.transforms()
    (video, target) = pair()
    seen = []
    for index in (0, 3, 6, 12, 15):
        network.features[index].register_forward_hook(
            lambda _, __, out: seen.append(F.normalize(out, dim=1))
        )
    network.features(
        normalize(
            (torch.cat([video, target]).transpose(1, 2) + 1) / 2, preset.mean, preset.std
        ).transpose(1, 2)
    )
    assert [x.shape[1] for x in seen] == [64, 192, 480, 832, 1024]
    expected = sum((x[:2] - x[2:]).square().sum(1).mean((1, 2, 3)) for x in seen)
    torch.testing.assert_close(
        VideoLPIPS(str(frozen_networks.s3d), "s3d")(video, target), expected, rtol=1e-4, atol=0
    )


@pytest.mark.slow
@pytest.mark.parametrize("backbone", ["alex", "vgg"])
def test_lpips_is_torchmetrics_lpips(frozen_networks, backbone):
    path = getattr(frozen_networks, backbone)
    (video, target) = pair(2, 40)
    theirs = _LPIPS(net=backbone, pnet_rand=True)
    for parameter, weight in zip(theirs.net.parameters(), torch.load(path).values(), strict=True):
        parameter.data = weight
    expected = (
        theirs(*(x.transpose(1, 2).flatten(0, 1) for x in (video, target))).view(2, 2).mean(1)
    )
    torch.testing.assert_close(
        LPIPS(str(path), "lpips", backbone)(video, target), expected, rtol=1e-4, atol=0
    )


def test_the_teacher_gives_vjepa2s_features_at_its_own_size(frozen_networks):
    teacher = Teacher(str(frozen_networks.vjepa2), "vjepa2")
    video = pair()[0]
    frames = normalize(
        (video.transpose(1, 2) + 1) / 2, (0.485, 0.456, 0.406), (0.229, 0.224, 0.225)
    )
    expected = VJEPA2Model.from_pretrained(frozen_networks.vjepa2).get_vision_features(frames)
    torch.testing.assert_close(teacher(video), expected, atol=1e-4, rtol=0)
    assert teacher(torch.zeros(1, 3, 4, 24, 56)).shape == (1, 2 * 4 * 4, 48)
    assert teacher(torch.zeros(1, 3, 1, 32, 32)).shape == (1, 4 * 4, 48)


def test_alignment_is_one_minus_the_mean_cosine():
    predicted = torch.tensor([[[3.0, 0], [0, 2], [1, 1]]])
    target = torch.tensor([[[1.0, 0], [0, -5], [1, 0]]])
    assert alignment_loss(predicted, target).item() == pytest.approx(1 - math.sqrt(0.5) / 3)


def test_the_pixel_shuffle_puts_a_slabs_features_at_its_own_times():
    model = small_tokenizer()
    aligner = Aligner(model.config, TeacherShape(5, 2, 2), 1, model.ops)
    aligner.bottleneck = torch.nn.Identity()
    aligner.output = torch.nn.Identity()
    coarse = torch.randn(1, 3 * 4, 48)
    aligner.decoder.forward = lambda *_: coarse
    fine = aligner(torch.ones(1, 5, 8), torch.ones(1, 5), (3, 1, 1)).view(6, 4, 24)
    for time in range(6):
        assert torch.equal(fine[time], coarse.view(3, 4, 2, 24)[time // 2, :, time % 2])


def test_alignment_sends_no_gradient_to_the_gate():
    model = small_tokenizer()
    out = model(pair()[0], 1.0)
    features = Aligner(model.config, TeacherShape(48, 4, 2), 2, model.ops)(
        out.latents, out.mask, (2, 4, 4)
    )
    alignment_loss(features, torch.randn(2, 4 * 4 * 4, 48)).sum().backward()
    assert not model.gate.logits.weight.grad.any()
    assert model.gate.mu.weight.grad.any()


def test_the_discriminator_starts_as_the_encoder_and_reads_its_registers():
    model = small_tokenizer(encoder_layers=4)
    (real, fake) = pair()
    seen = []
    discriminator = _adversarial.Discriminator(model.encoder, (0, 2))
    for index in (0, 2):
        model.encoder.blocks[index].register_forward_hook(
            lambda _, __, out: seen.append(out[:, :2].flatten(1))
        )
    model.encoder(real)
    torch.testing.assert_close(
        discriminator(real, fake), discriminator.head(torch.cat(seen, dim=1))[:, 0]
    )
    assert len(discriminator.encoder.blocks) == 3
    assert not torch.allclose(randomized(discriminator)(real, fake), discriminator(real, real))


def test_the_gan_losses_and_penalties_of_a_linear_discriminator():
    weights = torch.randn(2, 3 * 4 * 4).double()
    (real, fake) = (x.double() for x in pair(1, 4))
    noise = torch.randn(2, 2, 3, 1, 4, 4).double()

    def linear(first, second):
        return first.flatten(1) @ weights[0] + second.flatten(1) @ weights[1]

    real_order = linear(real, fake).sigmoid()
    fake_order = linear(fake, real).sigmoid()
    expected = {
        "discriminator": -real_order.log() - (1 - fake_order).log(),
        "r1": 0.25 / 2 * linear(noise[0], noise[1]) ** 2,
        "r2": 0.25 / 2 * linear(noise[1], noise[0]) ** 2,
    }
    torch.testing.assert_close(
        _adversarial.discriminator_losses(linear, real, fake, noise, 0.25, 1e-3), expected
    )
    torch.testing.assert_close(
        _adversarial.generator_loss(linear, real, fake), -fake_order.log() - (1 - real_order).log()
    )


def test_the_penalties_and_the_patch_projections_stay_float32_under_autocast():
    discriminator = randomized(_adversarial.Discriminator(small_tokenizer().encoder, (1,)))
    (real, fake) = pair()
    inputs = (discriminator, real, fake, torch.randn(2, *real.shape), 0.25, 1e-3)
    layer = Float32Linear(32, 3)
    expected = _adversarial.discriminator_losses(*inputs), layer(real)
    with torch.autocast("cpu", torch.bfloat16):
        torch.testing.assert_close(
            (_adversarial.discriminator_losses(*inputs), layer(real)), expected, atol=0, rtol=0
        )


@pytest.mark.parametrize("features", [(), ("amx_bf16",)], ids=str)
def test_frozen_layers_follow_autocast_only_on_a_chip_with_its_arithmetic(features, chip):
    chip(*features)
    layers = torch.nn.Sequential(torch.nn.Conv2d(3, 4, 1))
    seen = []
    layers[0].register_forward_hook(lambda _, __, out: seen.append(out.dtype))
    with torch.autocast("cpu", torch.bfloat16):
        next(_unit_features(layers, (0,), torch.rand(1, 3, 2, 2)))
    assert seen == [torch.bfloat16 if features else torch.float32]


@pytest.mark.parametrize("network", [VideoLPIPS, LPIPS, Teacher])
@pytest.mark.parametrize("source", [None, "/absent/weights.pth", "torchvision", "some-lab/absent"])
def test_a_missing_network_says_how_to_supply_it(network, source, monkeypatch, tmp_path):
    monkeypatch.setenv("TORCH_HOME", str(tmp_path))
    with pytest.raises(InputError, match=r"set the\.setting to"):
        network(source, "the.setting")


def test_another_networks_weights_and_pickled_objects_are_refused(frozen_networks, tmp_path):
    with pytest.raises(InputError, match="not the S3D weights"):
        VideoLPIPS(str(frozen_networks.vgg), "s3d")
    torch.save(torch.nn.Linear(1, 1), tmp_path / "module.pth")
    with pytest.raises(InputError, match="plain tensors"):
        VideoLPIPS(str(tmp_path / "module.pth"), "s3d")

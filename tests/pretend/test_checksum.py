import torch

from katok._store import weights_checksum
from tests.support import small_tokenizer


def test_the_checksum_is_the_cpus_and_more_layers_take_no_more_launches(pretend_gpu):
    launches = []
    for layers in (2, 4):
        model = small_tokenizer(encoder_layers=layers, decoder_layers=layers)
        on_cpu = weights_checksum(model)
        model.to("cuda")
        pretend_gpu.clear()
        assert weights_checksum(model) == on_cpu
        launches.append(pretend_gpu.launches.total())
    assert launches[0] == launches[1]

    first, second = (block.input.weight for block in model.encoder.blocks[:2])
    torch.utils.swap_tensors(first, second)
    assert weights_checksum(model) != on_cpu

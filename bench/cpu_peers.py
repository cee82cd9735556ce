"""OpenVINO's and ONNX Runtime's attention on a CPU, from `pip install ".[cpu-peers]"`. Both run only forward.

Each is a graph of one node, built for the call's shapes. It gets its inputs in its own layout beforehand, as many
threads as PyTorch has, and keeps its buffers from call to call.
"""

import functools
import os
import sys
from collections.abc import Callable

import torch
from torch import Tensor

from .harness import Run, Work, check
from .plain_ops import with_bias_channel

# A function to time, and one that turns its result into (B, N, H, D).
Prepared = tuple[Run, Callable[..., Tensor]]


def _openvino(q: Tensor, k: Tensor, v: Tensor, bias: Tensor | None) -> Prepared:
    sys.modules.setdefault("openvino_telemetry", None)  # without it, OpenVINO reports nothing
    import openvino
    from openvino import opset13

    arrays = [x.transpose(1, 2).contiguous().numpy() for x in (q, k, v)]
    if bias is not None:
        arrays.append(bias[:, None, None].contiguous().numpy())
    inputs = [opset13.parameter(list(array.shape), openvino.Type.f32) for array in arrays]
    node = opset13.scaled_dot_product_attention(*inputs, causal=False)
    settings = {
        "PERFORMANCE_HINT": "LATENCY",
        "INFERENCE_PRECISION_HINT": "f32",
        "INFERENCE_NUM_THREADS": torch.get_num_threads(),
        "ENABLE_HYPER_THREADING": True,
        "ENABLE_CPU_PINNING": False,
    }
    model = openvino.Core().compile_model(openvino.Model([node], inputs), "CPU", settings)
    request = model.create_infer_request()
    for number, array in enumerate(arrays):
        request.get_input_tensor(number).data[...] = array
    run = functools.partial(request.infer, share_outputs=True)
    return run, lambda result: torch.from_numpy(result[0]).transpose(1, 2)


def _onnx_runtime(q: Tensor, k: Tensor, v: Tensor, scale: float) -> Prepared:
    os.environ["ORT_DISABLE_TELEMETRY"] = "1"
    import onnxruntime
    from onnx import TensorProto, helper

    onnxruntime.disable_telemetry_events()
    inputs = {"q": q.flatten(2), "k": k.flatten(2), "v": v.flatten(2)}
    if (
        q.shape[1] != k.shape[1]
    ):  # it also takes keys as a cache holds them, and then transposes none
        inputs |= {"k": k.transpose(1, 2), "v": v.transpose(1, 2)}
    arrays = {name: x.contiguous().numpy() for name, x in inputs.items()}

    def described(name: str, shape: tuple[int, ...]) -> object:
        return helper.make_tensor_value_info(name, TensorProto.FLOAT, shape)

    node = helper.make_node(
        "MultiHeadAttention",
        list(arrays),
        ["out"],
        domain="com.microsoft",
        num_heads=q.shape[2],
        scale=scale,
    )
    given = [described(name, array.shape) for name, array in arrays.items()]
    graph = helper.make_graph([node], "attention", given, [described("out", arrays["q"].shape)])
    opsets = [helper.make_opsetid("", 17), helper.make_opsetid("com.microsoft", 1)]
    model = helper.make_model(graph, opset_imports=opsets, ir_version=9)
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = torch.get_num_threads()
    options.add_session_config_entry(
        "session.force_spinning_stop", "1"
    )  # or it slows the next contender
    session = onnxruntime.InferenceSession(
        model.SerializeToString(), options, ["CPUExecutionProvider"]
    )
    run = functools.partial(session.run, None, arrays)
    return run, lambda result: torch.from_numpy(result[0]).view(q.shape)


def add_prepared(work: Work, name: str, prepare: Callable[[], Prepared]) -> None:
    """Adds a contender whose result has another layout. That is converted for the check, and not when timed."""

    def make() -> Run:
        run, as_ours = prepare()
        expected = next(iter(work.contenders.values()))()()
        check(f"{name} on {work.name}", as_ours(run()), expected, work.tolerance)
        return run

    work.contenders[name] = make
    work.self_checked += (name,)


def add_engines(work: Work, q: Tensor, k: Tensor, v: Tensor, bias: Tensor | None = None) -> None:
    """Adds both to a forward pass of attention on (B, N, H, D), if that is in float32 on a CPU."""
    if not q.is_cpu or q.dtype != torch.float32:
        return
    width = q.shape[-1]

    def by_the_kv_trick() -> Prepared:
        """Its own bias would have to hold a value for every score."""
        run, as_ours = _onnx_runtime(*with_bias_channel(q, k, v, bias), width**-0.5)
        return run, lambda result: as_ours(result)[..., :width]

    add_prepared(work, "OpenVINO", functools.partial(_openvino, q, k, v, bias))
    if bias is None:
        add_prepared(work, "ONNX Runtime", functools.partial(_onnx_runtime, q, k, v, width**-0.5))
    else:
        add_prepared(work, "ONNX Runtime with the KV trick", by_the_kv_trick)

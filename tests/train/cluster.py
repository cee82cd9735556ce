"""Runs jobs under torchrun on loopback, and kills their nodes.

Nodes and ranks are forked from one server that has imported torch, which costs more than their work.
"""

import multiprocessing
import os
import pydoc
import runpy
import signal
import socket
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import torch
import torch.distributed.run

from tests.support import Outcome

TIMEOUT = 300
FORKS = multiprocessing.get_context("forkserver")
FORKS.set_forkserver_preload(["katok.train", "torch._dynamo", "torch.distributed.run", "pytest"])

GRADIENTS = "katok.train._engine.Engine.gradients"
WRITE = "torch.distributed.checkpoint.FileSystemWriter.write_data"


class Kill(NamedTuple):
    """A signal to every process of one node, once a method has returned `calls` times there."""

    method: str
    calls: int
    node: int = 0
    number: int = signal.SIGKILL

    def arm(self):
        path, _, name = self.method.rpartition(".")
        owner = pydoc.locate(path)
        original = getattr(owner, name)
        calls = []

        def counted(*arguments, **options):
            result = original(*arguments, **options)
            calls.append(name)
            if len(calls) == self.calls:
                os.killpg(0, self.number)
            return result

        setattr(owner, name, counted)


def launch(module, *arguments, nodes=1, ranks=None, kill=None):
    """Runs `python -m module` on `ranks` ranks a node, or with no torchrun. Gives each node's outcome."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    program = [module, *map(str, arguments)]
    with tempfile.TemporaryDirectory() as folder:
        logs = [Path(folder, f"node-{node}") for node in range(nodes)]
        processes = []
        for node, log in enumerate(logs):
            options = _torchrun_options(nodes, node, ranks, port) if ranks else None
            own_kill = kill if kill and kill.node == node else None
            processes.append(
                FORKS.Process(
                    target=_node, args=(options, program, own_kill, log, dict(os.environ))
                )
            )
            processes[-1].start()
        for process in processes:
            process.join(TIMEOUT)
        hung = [process for process in processes if process.is_alive()]
        for process in hung:
            os.killpg(process.pid, signal.SIGKILL)
        assert not hung, [log.read_text()[-3000:] for log in logs]
        return [
            Outcome(process.exitcode, log.with_suffix(".out").read_text(), log.read_text())
            for process, log in zip(processes, logs, strict=True)
        ]


def succeed(module, *arguments, **options):
    """Gives what the first node printed."""
    outcomes = launch(module, *arguments, **options)
    for outcome in outcomes:
        assert outcome.status == 0, outcome.err[-6000:]
    return outcomes[0].err


def katok_on_two_ranks(*arguments):
    (outcome,) = launch("katok", *arguments, ranks=2)
    assert outcome.status == 0, outcome.err[-6000:]
    return outcome


def _torchrun_options(nodes, node, ranks, port):
    return [
        f"--nnodes={nodes}",
        f"--node-rank={node}",
        f"--nproc-per-node={ranks}",
        "--master-addr=127.0.0.1",
        f"--master-port={port}",
        "--local-addr=127.0.0.1",
        "--start-method=fork",
    ]


def _node(options, program, kill, log, environment):
    os.setsid()  # so that a signal to its group reaches this node alone
    for descriptor, path in ((1, log.with_suffix(".out")), (2, log)):
        with path.open("w") as file:
            os.dup2(file.fileno(), descriptor)
    os.environ.clear()  # the server's is that of the first test to need it
    os.environ.update(environment)
    os.environ["GLOO_SOCKET_IFNAME"] = socket.if_indextoname(1)  # loopback
    torch.set_num_threads(1)
    if kill:
        kill.arm()
    if options:
        torch.distributed.run.main([*options, "--run-path", __file__, *program])
    else:
        _run(*program)


def _run(module, *arguments):
    sys.argv[1:] = arguments
    # This remakes the pool that a fork drops. Otherwise autograd's threads race to make it.
    torch.set_num_threads(1)
    try:
        runpy.run_module(module, run_name="__main__", alter_sys=True)
    except SystemExit as end:  # torchrun wants a forked rank to return
        if end.code:
            raise


if __name__ == "__main__":
    _run(*sys.argv[1:])

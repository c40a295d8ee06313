"""A macro base station that joins real BBU pools, other MBSs and a coordinator, as docs/implementing.md describes.

It has the paper's protocol, tracking in simulated time and the exact model. It needs only mbs_design.py, numpy, grpcio
and the code generated from the .proto files:

    python -m grpc_tools.protoc -I proto/proto --python_out=. --grpc_python_out=. proto/proto/hcran/v2/*.proto
    PYTHONPATH=. python examples/python/mbs.py parts/mbs-0.json 127.0.0.1:50052

Port 0 takes a free one. docs/signalling.md shows how to start the other processes.
"""

import asyncio
import json
import math
import sys
import time
from collections import deque
from collections.abc import AsyncIterator, Callable, Coroutine
from pathlib import Path
from typing import Any

import grpc
import numpy as np
from hcran.v2 import backhaul_pb2 as backhaul
from hcran.v2 import backhaul_pb2_grpc, control_pb2_grpc
from hcran.v2 import common_pb2 as common
from hcran.v2 import control_pb2 as control
from mbs_design import TIMELINE, Reals, Site, network_digest
from numpy.typing import NDArray

FEATURES = [common.FEATURE_PAPER_PROTOCOL, common.FEATURE_TRACKING, common.FEATURE_EXACT_MODEL]
OPTIONS = [("grpc.max_receive_message_length", 16 << 20), ("grpc.so_reuseport", 0)]
FATAL = (grpc.StatusCode.INVALID_ARGUMENT, grpc.StatusCode.PERMISSION_DENIED, grpc.StatusCode.RESOURCE_EXHAUSTED)
SMOOTHING = 0.1  # the weight of a slot in the news


class CallError(Exception):
    """Ends one call, and not its stream."""

    def __init__(self, code: int, message: str, **detail: int) -> None:
        super().__init__(message)
        self.error = common.Error(code=code, message=message, **detail)


def require(condition: object, message: str, code: int = common.CODE_INVALID_ARGUMENT, **detail: int) -> None:
    if not condition:
        raise CallError(code, message, **detail)


def name_of(message: Any, oneof: str = "kind") -> str:
    """A Party, or the sender of a Header, as "mbs-0" or "bbu_pool-0"."""
    kind = message.WhichOneof(oneof)
    return f"{kind}-{getattr(message, kind)}" if kind else "nobody"


def pack(values: NDArray[Any]) -> Reals:
    return values.ravel().view(float)


def checked(values: Any, length: int) -> Reals:
    array = np.array(values, float)
    require(
        len(array) == length and np.isfinite(array).all(), "a peer sent a wrong length, or a value that is not finite"
    )
    return array


class Run:
    """One run: its streams to the peers, and its rounds or slots."""

    def __init__(self, drop: dict[str, Any], start: Any) -> None:
        self.start, self.timeline = start, TIMELINE | drop
        self.tracking = start.settings.protocol == control.PROTOCOL_TRACKING
        self.exact = start.settings.model == control.MODEL_EXACT
        self.site = Site(drop, start.plan, self.exact)
        self.nodes = {name_of(node.node): node for node in start.nodes}
        require(self.site.name in self.nodes, "the nodes do not include this one")
        self.users_of = {name: self.site.users_of.setdefault(name, []) for name in self.nodes}
        self.peers = [name for name in self.nodes if name != self.site.name]
        self.delay = 0 if self.tracking else start.delay_us / 1e6
        self.lease = 2 * (start.timeout_us / 1e6 + 4 * self.delay)
        self.every = start.settings.exchange_every_slots
        self.lag = max(1, math.ceil(start.delay_us / (1000 * self.timeline["slot_ms"]) - 1e-9))
        self.window = 2 * math.ceil((self.lag + self.every) / self.every) + 2 if self.tracking else 2

        self.sent: dict[str, deque[Any]] = {peer: deque(maxlen=self.window) for peer in self.peers}
        self.streams: dict[str, asyncio.Queue[Any]] = {}  # what the newest stream to each peer has yet to send
        self.inbox: dict[tuple[str, str, int], Any] = {}  # by peer, kind and round
        self.heard: dict[str, int] = {}  # by kind, the last round that was taken from the inbox
        self.wanted, self.trouble = ("", 0), ""
        self.tasks: list[asyncio.Task[None]] = []
        self.changed = asyncio.Event()
        self.ended: CallError | None = None
        self.expiry: asyncio.TimerHandle | None = None
        self.round = self.work = self.probed_work = 0  # work counts the rounds or slots that are done
        self.reports: dict[int, Any] = {}  # by round or by slot
        self.outcomes: dict[int, Any] = {0: control.Outcome()} if self.tracking else {}  # that Finish may ask for
        self.outcome: Any = None

    def spawn(self, work: Coroutine[Any, Any, None]) -> None:
        """Works for the run, whatever becomes of the call that asked for it. An exception fails the run."""

        def done(task: asyncio.Task[None]) -> None:
            self.tasks.remove(task)
            if not task.cancelled() and task.exception():
                self.end(common.CODE_ABORTED, f"{self.site.name}: {task.exception()}")

        self.tasks.append(asyncio.create_task(work))
        self.tasks[-1].add_done_callback(done)

    def end(self, code: int = common.CODE_NOT_FOUND, message: str = "the run is closed") -> None:
        self.ended = CallError(code, message)
        for task in self.tasks:
            task.cancel()
        for queue in self.streams.values():
            queue.put_nowait(None)
        self.changed.set()

    async def until(self, ready: Callable[[], bool]) -> None:
        while not self.ended and not ready():
            self.changed.clear()
            await self.changed.wait()
        if self.ended:
            raise self.ended

    # The backhaul

    def header(self, number: int) -> Any:
        return backhaul.Header(run_id=self.start.run_id, round=number, mbs=self.start.identity.node.mbs)

    def send(self, peer: str, kind: str, number: int, **fields: Any) -> None:
        signal = backhaul.Signal(**{kind: {"header": self.header(number), **fields}})
        self.sent[peer].append(signal)
        if peer in self.streams:
            self.streams[peer].put_nowait(signal)

    async def outgoing(self, peer: str) -> AsyncIterator[Any]:
        """The signals for a new stream, which replaces the old: the last ones again, and then all that follow."""
        if peer in self.streams:
            self.streams[peer].put_nowait(None)
        queue = self.streams[peer] = asyncio.Queue()
        for signal in self.sent[peer]:
            queue.put_nowait(signal)
        while not self.ended and (signal := await queue.get()) is not None:
            yield signal

    def receive(self, peer: str, signal: Any) -> None:
        kind = signal.WhichOneof("kind")
        if kind in (("news",) if self.tracking else ("equalisers", "beams")):
            body = getattr(signal, kind)
            if body.header.round > self.heard.get(kind, 0):
                self.inbox.setdefault((peer, kind, body.header.round), body)
                self.changed.set()

    def awaited(self) -> list[str]:
        return [peer for peer in self.peers if self.wanted[0] and (peer, *self.wanted) not in self.inbox]

    async def hear(self, kind: str, number: int) -> dict[str, Any]:
        """Waits for one signal of every peer."""
        self.wanted = kind, number
        await self.until(lambda: not self.awaited())
        self.wanted, self.heard[kind] = ("", 0), number
        return {peer: self.inbox.pop((peer, kind, number)) for peer in self.peers}

    def dial_later_nodes(self) -> None:
        for peer in self.peers[list(self.nodes).index(self.site.name) :]:
            self.spawn(self.dial(peer))

    async def dial(self, peer: str) -> None:
        async def requests() -> AsyncIterator[Any]:
            yield backhaul.ExchangeRequest(hello=self.header(0))
            async for signal in self.outgoing(peer):
                yield backhaul.ExchangeRequest(signal=signal)

        while True:
            try:
                async with grpc.aio.insecure_channel(self.nodes[peer].url.removeprefix("http://"), OPTIONS) as channel:
                    async for response in backhaul_pb2_grpc.BackhaulServiceStub(channel).Exchange(requests()):
                        self.trouble = ""
                        self.receive(peer, response.signal)
            except grpc.aio.AioRpcError as error:
                self.trouble = f"{peer}: {error.details()}"
                require(error.code() not in FATAL, self.trouble)
            await asyncio.sleep(0.1)

    # The paper's protocol

    async def on_round(self, call: Any) -> Any:
        require(not self.tracking, "tracking has no rounds", common.CODE_FAILED_PRECONDITION)
        if not call.round or call.round != self.round:
            in_turn = call.round == self.round + 1 and self.work == self.round
            require(in_turn, "the round is out of turn", common.CODE_FAILED_PRECONDITION, current_round=self.round)
            require(not call.start, "no restarts", common.CODE_UNIMPLEMENTED, missing=common.FEATURE_RESTARTS)
            fresh = call.action == control.ACTION_START
            require(fresh or (call.action == control.ACTION_CONTINUE and self.round), "the action does not apply")
            if not self.round:
                self.dial_later_nodes()
            self.outcomes = {r: kept for r, kept in self.outcomes.items() if r in (self.round, call.best_round)}
            self.round = call.round
            self.spawn(self.play_round(call.round, fresh))
        await self.until(lambda: call.round in self.reports)
        return self.reports[call.round]

    async def play_round(self, number: int, fresh: bool) -> None:
        site, own = self.site, self.site.own
        h = site.estimate(0, 0)
        if fresh:
            self.beams = np.zeros((len(own), site.antennas), complex)
            self.equalisers = (site.weights > 0) * complex(self.start.settings.first_equaliser_per_sqrt_w), site.weights
        f, scale = self.equalisers
        u = 1 + np.log(np.where(site.weights > 0, scale, 1))
        await asyncio.sleep(self.delay)
        for peer in self.peers:
            self.send(peer, "equalisers", number, f_per_sqrt_w=pack(f), u=u)

        prices = np.zeros(len(h))
        prices[own] = scale * abs(f) ** 2
        for peer, theirs in (await self.hear("equalisers", number)).items():
            count = len(self.users_of[peer])
            their_f = checked(theirs.f_per_sqrt_w, 2 * count).view(complex)
            prices[self.users_of[peer]] = np.exp(checked(theirs.u, count) - 1) * abs(their_f) ** 2
        w = site.design(h, prices, scale * f)
        amplitude, leaks = site.measure(h, w)
        await asyncio.sleep(self.delay)
        for peer in self.peers:
            their_leaks = leaks[self.users_of[peer]] if self.exact else None
            self.send(peer, "beams", number, beams_sqrt_w=pack(w), leaks_w=their_leaks)

        disturbance = site.noise + leaks[own]
        for peer, theirs in (await self.hear("beams", number)).items():
            if self.exact:
                disturbance += checked(theirs.leaks_w, len(own))
            else:
                beams = checked(theirs.beams_sqrt_w, len(theirs.beams_sqrt_w)).view(complex)
                disturbance += site.leaks_of_beams(peer, beams)
        rates = np.log1p(abs(amplitude) ** 2 / disturbance)
        bounds = site.pre_log * rates / math.log(2)
        self.outcomes[number] = control.Outcome(beams_sqrt_w=pack(w), se_bound=bounds)
        self.reports[number] = control.Report(
            step_w=(abs(w - self.beams) ** 2).sum(),
            sum_se_bound=bounds.sum(),
            utility=site.weights @ rates,
            kkt_residual=0,
        )
        self.beams, self.equalisers = w, site.equalise(amplitude, disturbance)
        self.work += 1
        self.changed.set()

    # Tracking

    async def on_collect(self, call: Any) -> Any:
        require(self.tracking, "only tracking has slots", common.CODE_FAILED_PRECONDITION)
        simulated = not call.HasField("clock_us")
        require(simulated, "no real time", common.CODE_UNIMPLEMENTED, missing=common.FEATURE_REAL_TIME)
        require(call.from_slot <= call.until_slot <= self.timeline["slots"], "the slots are out of range")
        if not self.tasks and not self.work:
            self.dial_later_nodes()
            self.spawn(self.play_slots())
        await self.until(lambda: self.work >= call.until_slot)
        return control.SlotReports(slots=[self.reports[slot] for slot in range(call.from_slot, call.until_slot)])

    async def play_slots(self) -> None:
        site, own = self.site, self.site.own
        served = [m for users in self.users_of.values() for m in users]
        prices, outside = site.before_news()
        mean_prices, mean_leaks, news_slot = np.zeros(len(own)), np.zeros(len(prices)), -1
        for slot in range(self.timeline["slots"]):
            if slot >= self.lag and (slot - self.lag) % self.every == 0:
                news_slot, outside = slot - self.lag, np.zeros(len(own))
                for peer, news in (await self.hear("news", news_slot + 1)).items():
                    prices[self.users_of[peer]] = checked(news.prices_per_w, len(self.users_of[peer]))
                    outside += checked(news.leaks_w, len(own))

            ages = [slot - news_slot if news_slot >= 0 and name in self.peers else -1 for name in self.nodes]
            report, began = control.SlotReport(slot=slot, news_age_slots=ages), time.perf_counter()
            for subcarrier in range(self.timeline["subcarriers"]):
                h = site.estimate(slot, subcarrier)
                w = await asyncio.to_thread(site.track, h, prices, outside)  # calls are answered meanwhile
                amplitude, leaks = site.measure(h, w)
                report.beams_sqrt_w.extend(pack(w))
                report.signals.extend(abs(amplitude) ** 2)
                report.leaks_w.extend(leaks[served])
                f, scale = site.equalise(amplitude, site.noise + leaks[own] + outside)
                share = SMOOTHING / self.timeline["subcarriers"] if slot else 1 / (subcarrier + 1)
                mean_prices += share * (scale * abs(f) ** 2 - mean_prices)
                mean_leaks += share * (leaks - mean_leaks)

            if slot % self.every == 0:
                for peer in self.peers:
                    self.send(peer, "news", slot + 1, prices_per_w=mean_prices, leaks_w=mean_leaks[self.users_of[peer]])
            report.work_us = 1e6 * (time.perf_counter() - began)
            self.reports[slot] = report
            self.work += 1
            self.changed.set()

    # Both

    def on_probe(self) -> Any:
        awaited = [self.nodes[peer].node for peer in self.awaited()]
        at_work = self.tracking and self.tasks and self.work < self.timeline["slots"] and not awaited
        computing, self.probed_work = bool(at_work) or self.work > self.probed_work, self.work
        return control.Standing(computing=computing, awaited=awaited, trouble=self.trouble, work=self.work)

    def on_finish(self, call: Any) -> Any:
        require(call.round in self.outcomes, "that round is not kept", common.CODE_FAILED_PRECONDITION)
        self.outcome = self.outcomes[call.round]
        self.end()
        return self.outcome


class Node:
    """Serves ControlService and BackhaulService."""

    def __init__(self, drop: dict[str, Any]) -> None:
        self.drop = drop
        party = common.Party(mbs=int(drop["node"].removeprefix("mbs-")))
        self.identity = control.Identity(node=party, drop_id=drop["drop_id"], network_digest=network_digest(drop))
        self.runs: dict[int, Run] = {}

    def open(self, start: Any) -> Run:
        parts = {
            "drop_id": common.MISMATCH_DROP,
            "node": common.MISMATCH_NODE,
            "network_digest": common.MISMATCH_NETWORK,
        }
        for part, mismatch in parts.items():
            same = getattr(start.identity, part) == getattr(self.identity, part)
            require(same, f"this node has another {part}", common.CODE_FAILED_PRECONDITION, mismatch=mismatch)
        for feature in start.features:
            require(feature in FEATURES, "this node lacks a feature", common.CODE_UNIMPLEMENTED, missing=feature)
        plain = not any(node.only_v1 or node.url.startswith("https:") for node in start.nodes)
        require(plain, "this node speaks neither hcran.v1 nor TLS", common.CODE_UNIMPLEMENTED)
        settings = start.settings
        tracking = settings.protocol == control.PROTOCOL_TRACKING and settings.exchange_every_slots
        require(
            start.run_id
            and (tracking or settings.protocol == control.PROTOCOL_PAPER)
            and settings.model in (control.MODEL_PAPER, control.MODEL_EXACT)
            and (settings.csi, settings.objective) == (control.CSI_ESTIMATED, control.OBJECTIVE_SUM)
            and (settings.beams, settings.estimator) == (control.BEAM_RULE_OPTIMISED, control.ESTIMATOR_LATEST)
            and settings.bundle_subcarriers == 1
            and math.isfinite(settings.first_equaliser_per_sqrt_w)
            and not start.unscored,
            "the run's id or settings are wrong",
        )
        try:
            return Run(self.drop, start)
        except (LookupError, ValueError) as error:
            raise CallError(common.CODE_INVALID_ARGUMENT, f"the run does not fit the node's file: {error}") from error

    def free(self, run_id: int) -> None:
        if run := self.runs.pop(run_id, None):
            run.end()

    async def answer(self, request: Any) -> dict[str, Any]:
        kind = request.WhichOneof("call")
        require(kind, "this node does not know the call", common.CODE_UNIMPLEMENTED)
        call = getattr(request, kind)
        if kind == "abandon":
            self.free(call.run_id)
            return {"abandoned": control.Abandoned()}
        if kind == "start" and call.run_id not in self.runs:
            self.runs[call.run_id] = self.open(call)
        require(call.run_id in self.runs, "the run is not open", common.CODE_NOT_FOUND)
        run = self.runs[call.run_id]
        if run.expiry:
            run.expiry.cancel()
        run.expiry = asyncio.get_running_loop().call_later(run.lease, self.free, call.run_id)

        if kind == "finish" and run.outcome is not None:
            return {"outcome": run.outcome}
        if run.ended:
            raise run.ended
        match kind:
            case "start":
                require(call == run.start, "another run has this id")
                return {"started": control.Started()}
            case "round":
                return {"report": await run.on_round(call)}
            case "collect":
                return {"slot_reports": await run.on_collect(call)}
            case "probe":
                return {"standing": run.on_probe()}
            case "finish":
                return {"outcome": run.on_finish(call)}
        raise CallError(common.CODE_UNIMPLEMENTED, "this node does not know the call")

    async def Describe(self, request: Any, context: Any) -> Any:
        return control.DescribeResponse(identity=self.identity, features=FEATURES)

    async def Control(self, requests: AsyncIterator[Any], context: Any) -> None:
        writing = asyncio.Lock()

        async def serve(request: Any) -> None:
            try:
                reply = await self.answer(request)
            except CallError as refusal:
                reply = {"error": refusal.error}
            async with writing:
                await context.write(control.ControlResponse(call_id=request.call_id, **reply))

        async with asyncio.TaskGroup() as calls:
            async for request in requests:
                calls.create_task(serve(request))

    async def Exchange(self, requests: AsyncIterator[Any], context: Any) -> Any:
        hello = (await anext(requests, backhaul.ExchangeRequest())).hello
        run, peer = self.runs.get(hello.run_id), name_of(hello, "sender")
        if not hello.run_id:
            return await context.abort(grpc.StatusCode.INVALID_ARGUMENT, "the first message must be hello")
        if not run or run.ended:
            return await context.abort(grpc.StatusCode.NOT_FOUND, "the run is not open")
        if peer not in run.peers[: list(run.nodes).index(run.site.name)]:
            return await context.abort(grpc.StatusCode.INVALID_ARGUMENT, f"{peer} is not an earlier node")
        await context.send_initial_metadata(())

        async def read() -> None:
            async for request in requests:
                run.receive(peer, request.signal)

        reader = asyncio.create_task(read())
        try:
            async for signal in run.outgoing(peer):
                await context.write(backhaul.ExchangeResponse(signal=signal))
        finally:
            reader.cancel()


async def main(file: str, address: str) -> None:
    node, server = Node(json.loads(Path(file).read_text())), grpc.aio.server(options=OPTIONS)
    control_pb2_grpc.add_ControlServiceServicer_to_server(node, server)
    backhaul_pb2_grpc.add_BackhaulServiceServicer_to_server(node, server)
    port = server.add_insecure_port(address)
    await server.start()
    print(f"listening on http://{address.rpartition(':')[0]}:{port}", flush=True)
    await server.wait_for_termination()


if __name__ == "__main__":
    asyncio.run(main(*sys.argv[1:]))

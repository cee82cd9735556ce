"""One pass over a file's packets, which decodes only as far as the first frame.

Packets are numbered from 0 in the order of decoding. A packet goes to the decoder with that number
in place of its time stamp, so each frame says which packet it came from, whatever the stamps claim.
"""

from collections.abc import Iterable
from typing import NamedTuple

import av
from av.packet import PacketSideData

from ._bitstreams import MPEG4, VP8, VP9, Bitstream
from ._demuxing import Demuxer, format_of
from ._h26x import H264, HEVC

_LASTING_SIDE_DATA = ("palette", "new_extradata")  # sent once, and needed by all later packets


class KeyPacket(NamedTuple):
    """A packet at which decoding can start, and what it is known by after a seek."""

    number: int
    position: int | None
    size: int
    pts: int | None
    dts: int | None
    side_data: tuple[PacketSideData, ...]  # what earlier packets told the decoder

    def matches(self, packet: av.Packet) -> bool:
        return (packet.pos, packet.size, packet.pts) == (self.position, self.size, self.pts)


class Head:
    """Decodes the first packets of a stream, which is where a cut leaves some that give nothing."""

    def __init__(self, decoder: av.VideoCodecContext) -> None:
        self.first_frame: av.VideoFrame | None = None
        self.length = 0  # in packets
        self.shown: list[int | None] = []  # the packet of each frame that came out
        self.failed: set[int] = set()  # the packets that the decoder refused
        self.is_done = False
        self._decoder = decoder

    def decode(self, packet: av.Packet, first_key: int | None) -> None:
        """Decodes one more packet. Once a key frame is out, so is all that leads up to it."""
        packet.pts = self.length
        self.length += 1
        for frame in self._frames(packet):
            if frame.key_frame or (first_key is not None and (frame.pts or 0) >= first_key):
                self.finish()

    def finish(self) -> None:
        """Takes the frames that the decoder still holds."""
        if not self.is_done:
            self.is_done = True
            self._frames(None)

    def _frames(self, packet: av.Packet | None) -> list[av.VideoFrame]:
        try:
            frames = self._decoder.decode(packet)
        except av.FFmpegError:
            self.failed.add(self.length - 1)
            return []
        if frames and self.first_frame is None:
            self.first_frame = frames[0]
        self.shown += [frame.pts for frame in frames]
        return frames


class Scan:
    """What the packets of a file's video stream say about its frames."""

    def __init__(self, demuxer: Demuxer) -> None:
        codec = demuxer.stream.codec_context
        self.stamps: list[int | None] = []  # of every packet
        self.promised: list[int] = []  # the packets that should each give a frame
        self.disposable: list[int] = []  # those of them that nothing else needs
        self.keys: list[KeyPacket] = []
        self.has_corrupt_packet = False
        self.end = 0.0  # of the longest stream, in seconds
        self.bitstream = _bitstream(codec)
        self.head = Head(demuxer.decoder(look_ahead=False))
        # AVI stores only the times of decoding; FFmpeg guesses the others.
        self.has_decoding_times = format_of(demuxer.container) == "avi"
        # An MPEG program stream stamps only some of its pictures.
        self.has_guessed_stamps = format_of(demuxer.container) == "mpeg"
        self._side_data: dict[str, PacketSideData] = {}

        self._read(demuxer)
        self.head.finish()
        self.bitstream.finish()
        self.reorders = bool(codec.has_b_frames)

    @property
    def first_key(self) -> int | None:
        return self.keys[0].number if self.keys else None

    def stamps_of(self, numbers: Iterable[int]) -> list[int | None]:
        return [self.stamps[number] for number in numbers]

    def _read(self, demuxer: Demuxer) -> None:
        video = demuxer.stream.index
        ends: dict[int, int] = {}  # by stream, in its own ticks
        for packet in demuxer.packets(all_streams=True):
            stream = packet.stream_index
            end = (packet.pts or 0) + (packet.duration or 0)
            if end > ends.get(stream, 0):
                ends[stream] = end
            if stream == video:
                self._add(packet)
        for stream, end in ends.items():
            tick = demuxer.container.streams[stream].time_base or 0
            self.end = max(self.end, float(end * tick))

    def _add(self, packet: av.Packet) -> None:
        number = len(self.stamps)
        self.stamps.append(packet.dts if self.has_decoding_times else packet.pts)
        if packet.is_corrupt:
            self.has_corrupt_packet = True
        has_lasting_data = False
        for side_data in packet.iter_sidedata():
            if side_data.data_type in _LASTING_SIDE_DATA:
                has_lasting_data = True
                self._side_data[side_data.data_type] = side_data
        if packet.is_keyframe:
            if not self.keys:
                self.bitstream.forget()
            lasting = tuple(self._side_data.values())
            key = KeyPacket(number, packet.pos, packet.size, packet.pts, packet.dts, lasting)
            self.keys.append(key)
        # An edit list hides a frame by marking its packet as discarded.
        if self.bitstream.starts_frame(packet) and not packet.is_discard:
            self.promised.append(number)
            if self.bitstream.is_disposable and not has_lasting_data:
                self.disposable.append(number)
        if not self.head.is_done:
            self.head.decode(packet, self.first_key)


def _bitstream(codec: av.VideoCodecContext) -> Bitstream:
    match codec.name:
        case "h264":
            return H264(codec.extradata or b"")
        case "hevc":
            return HEVC(codec.extradata or b"")
        case "mpeg4":
            return MPEG4(gaps_lose_frames=bool(codec.has_b_frames))
        case "av1" | "libdav1d" | "libaom-av1":
            return Bitstream(gaps_lose_frames=True)
        case "vp8":
            return VP8()
        case "vp9":
            return VP9()
    return Bitstream()

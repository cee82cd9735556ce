"""Video files, through PyAV. The count, the rate and every start agree with a whole read."""

import contextlib
import itertools
import statistics
from collections.abc import Generator, Iterable, Iterator
from fractions import Fraction
from typing import BinaryIO

import av
import numpy as np

from .._base import InputError, limits, warn
from ._cropping import declared_crop
from ._demuxing import Demuxer, demuxing, format_of
from ._display import Display
from ._index import Index, predict_index
from ._scan import KeyPacket, Scan
from ._source import DEFAULT_RATE, Frame, Size, Source
from ._truncation import is_cut_short

_DURATION_SLACK = 0.5  # seconds by which a sound file's header and packets may differ
_KEYS_TRIED = 2  # before a seek gives way to decoding from the beginning

_Numbered = Iterator[tuple[int, av.Packet]]


class Container(Source):
    """A file that FFmpeg reads."""

    def __init__(self, file: BinaryIO, name: str) -> None:
        self.name = name
        self._file = file
        with demuxing(file, name) as demuxer:
            stream = demuxer.stream
            pixel_aspect = stream.sample_aspect_ratio or stream.codec_context.sample_aspect_ratio
            scan = Scan(demuxer)
            self.damage = _damage(file, demuxer, scan)
            self._tick = Fraction(stream.time_base or 1)
            self._nominal_rate = _nominal_rate(stream, scan)
            crop = declared_crop(file, demuxer)
            may_pad = format_of(demuxer.container) == "avi"

        if scan.head.first_frame is None:
            raise InputError(f"{name} has no frame that can be decoded")
        self._display = Display(scan.head.first_frame, float(pixel_aspect or 1), crop, may_pad)
        self.size = self._display.size
        limits.check_frame_size(name, *self.size)

        # Stamps in the order of decoding show only in the frame after a key frame.
        self._proof = 2 if scan.reorders else 1
        self._orphans = _orphans(scan)
        self.count = 0
        predicted = None if self.damage else predict_index(scan)
        self._index = predicted or self._decoded_index(scan)
        self.count = self._index.count
        first_stamp = scan.stamps[scan.head.shown[0] or 0]
        self.start_time = (first_stamp or 0) * self._tick

    def frames(self, start: int, stride: int, size: Size) -> Iterator[Frame]:
        if self._display.is_hdr:
            warn(f"{self.name} is HDR; it is tone-mapped to SDR")
        for frame in itertools.islice(self._from(start), 0, None, stride):
            try:
                yield self._display.show(frame, size)
            except av.FFmpegError as error:
                problem = f"cannot convert a {frame.format.name} frame: {error.strerror}"
                raise InputError(f"{self.name}: {problem}") from error

    def rate(self, start: int, stop: int) -> Fraction:
        return self._index.rate(start, stop, self._tick, self._nominal_rate)

    def close(self) -> None:
        self._file.close()

    def _decoded_index(self, scan: Scan) -> Index:
        """Indexes the frames by decoding them all.

        Such a stream is never sought in: after a splice, a picture depends on where decoding began.
        """
        known = self.damage
        packets = [frame.pts for frame in self._from_beginning()]
        self.damage = known  # a bad frame spoils only the reads that meet it
        return Index(scan, packets, seekable=False)

    def _from(self, start: int) -> Iterator[av.VideoFrame]:
        """Yields the frames from `start` on, by a seek for as long as that holds up."""
        known = self.damage
        may_seek = start < self.count == self._index.count  # no whole read has disproved the index
        keys = self._index.keys_before(start, _KEYS_TRIED) if may_seek else []
        for key_frame, key in keys:
            unneeded = self._index.disposable(key_frame + self._proof, start)
            if key_frame == 0 and not unneeded:  # there is nothing to save
                break
            with contextlib.closing(self._from_key(key, unneeded)) as frames:
                checked = self._checked(frames, key_frame, unneeded)
                wanted = itertools.islice(checked, start - key_frame - len(unneeded), None)
                first = next(wanted, None)
                if first is None or self.damage != known:
                    self.damage = known  # the miss is no fault of the file
                    continue
                for frame in itertools.chain([first], wanted):
                    yield frame
                    start += 1
            if start == self.count:
                return
            break
        yield from itertools.islice(self._from_beginning(), start, None)

    def _checked(
        self, frames: Iterator[av.VideoFrame], key_frame: int, unneeded: set[int]
    ) -> Iterator[av.VideoFrame]:
        """Yields the frames from a key frame on, for as long as they are what the index expects."""
        assert self._index.packets is not None
        expected = self._index.packets[key_frame:]
        expected = expected[~np.isin(expected, list(unneeded))]
        first_frames = list(itertools.islice(frames, self._proof))
        if [frame.pts for frame in first_frames] != expected[: self._proof].tolist():
            return
        if not first_frames[0].key_frame:  # the container only said it was
            return
        for packet, frame in zip(expected, itertools.chain(first_frames, frames), strict=False):
            if frame.pts != packet:
                return
            yield frame

    def _from_beginning(self) -> Iterator[av.VideoFrame]:
        count = 0
        with demuxing(self._file, self.name) as demuxer:
            packets = enumerate(demuxer.packets())
            usable = (entry for entry in packets if entry[0] not in self._orphans)
            for frame in self._decode(demuxer, usable):
                count += 1
                yield frame
        if count < self.count:
            self.damage = self.damage or "some frames cannot be decoded"
        self.count = count

    def _from_key(self, key: KeyPacket, unneeded: set[int]) -> Generator[av.VideoFrame, None, None]:
        with demuxing(self._file, self.name) as demuxer:
            packets = _seek(demuxer, key)
            if packets is not None:
                yield from self._decode(demuxer, _resumed(packets, key, unneeded))
                return
        # The container cannot find the packet, so count up to it. That still decodes nothing.
        with demuxing(self._file, self.name) as demuxer:
            packets = itertools.islice(demuxer.packets(), key.number, None)
            yield from self._decode(demuxer, _resumed(packets, key, unneeded))

    def _decode(self, demuxer: Demuxer, packets: _Numbered) -> Iterator[av.VideoFrame]:
        """Yields frames whose `pts` is the number of their packet."""
        decoder = demuxer.decoder()
        for number, packet in packets:
            packet.pts = number
            yield from self._decode_packet(decoder, packet)
        self.damage = self.damage or demuxer.problem
        yield from self._decode_packet(decoder, None)

    def _decode_packet(
        self,
        decoder: av.VideoCodecContext,
        packet: av.Packet | None,
    ) -> Iterator[av.VideoFrame]:
        try:
            frames = decoder.decode(packet)
        except av.FFmpegError:
            self.damage = self.damage or "some frames cannot be decoded"
            return
        for frame in frames:
            if frame.is_corrupt:
                self.damage = self.damage or "some frames are corrupt"
            yield frame


def _seek(demuxer: Demuxer, key: KeyPacket) -> Iterator[av.Packet] | None:
    """Returns the packets from `key` on, or None if seeking does not reach that very packet."""
    if key.position is None:
        return None
    # Some containers seek by the time of showing, and others by the time of decoding.
    for stamp in dict.fromkeys(stamp for stamp in (key.pts, key.dts) if stamp is not None):
        try:
            demuxer.container.seek(stamp, stream=demuxer.stream)
        except av.FFmpegError:
            return None
        demuxer.problem = None
        packets = demuxer.packets()
        for packet in packets:
            if key.matches(packet):
                return itertools.chain([packet], packets)
            if (packet.pos or 0) > key.position:
                break
    return None


def _resumed(packets: Iterable[av.Packet], key: KeyPacket, unneeded: set[int]) -> _Numbered:
    """Numbers the packets from `key` on, and gives the first what the skipped ones carried."""
    for number, packet in enumerate(packets, key.number):
        if number == key.number:
            for side_data in key.side_data:
                packet.set_sidedata(side_data)
        if number not in unneeded:
            yield number, packet


def _orphans(scan: Scan) -> set[int]:
    """Returns the packets at the beginning that fail only because of a cut, which is no damage."""
    first_key = scan.first_key
    if first_key is None:
        return set()
    key_stamp = scan.stamps[first_key]

    def precedes_key(number: int) -> bool:
        stamp = scan.stamps[number]
        is_shown_earlier = stamp is not None and key_stamp is not None and stamp < key_stamp
        return number < first_key or is_shown_earlier

    return set(filter(precedes_key, scan.head.failed)) - set(scan.head.shown)


def _damage(file: BinaryIO, demuxer: Demuxer, scan: Scan) -> str | None:
    """Returns what is wrong with the file, as far as that shows without decoding."""
    cut_short = is_cut_short(file, format_of(demuxer.container))
    if cut_short is None:
        declared = (demuxer.container.duration or 0) / av.time_base
        cut_short = 0 < scan.end < declared - _DURATION_SLACK
    if cut_short:
        return "it ends before its container says"
    if scan.has_corrupt_packet:
        return "a frame's data is incomplete"
    return demuxer.problem


def _nominal_rate(stream: av.VideoStream, scan: Scan) -> Fraction:
    """Returns the rate that the file declares, in frames even where it counts fields."""
    rate = Fraction(stream.guessed_rate or stream.average_rate or DEFAULT_RATE)
    if not scan.bitstream.has_split_frames:
        return rate
    stamps = sorted({stamp for stamp in scan.stamps_of(scan.promised) if stamp is not None})
    if len(stamps) < 2:
        return Fraction(stream.codec_context.framerate or rate)
    gaps = [after - before for before, after in itertools.pairwise(stamps)]
    usual_gap = statistics.median_low(gaps)
    counts_fields = round(usual_gap * Fraction(stream.time_base or 1) * rate) == 2
    return rate / 2 if counts_fields else rate

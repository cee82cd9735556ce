"""Which packet gives which frame, and when each frame is shown."""

import bisect
from collections.abc import Sequence
from fractions import Fraction

import numpy as np
from numpy.typing import NDArray

from ._scan import KeyPacket, Scan

_MAX_REORDERING = 16  # no codec shows a frame further ahead of its place in decoding
_MAX_GAPS = 4  # with more, the rate is taken to vary
_STAMP_ROUNDING = Fraction(1, 250)  # seconds

Numbers = NDArray[np.int64]


class Index:
    """The frames of a stream, in the order in which they are shown."""

    def __init__(self, scan: Scan, packets: Sequence[int | None], *, seekable: bool) -> None:
        """Indexes one frame for each of `packets`."""
        self.count = len(packets)
        self.stamps: Numbers | None = None  # rising, where they can be believed
        self.packets: Numbers | None = None  # of each frame, where seeking is safe
        self._keys: list[tuple[int, KeyPacket]] = []  # each with its frame
        self._disposable: set[int] = set()

        numbers = [number for number in packets if number is not None]
        if len(set(numbers)) < self.count:
            return
        stored = np.sort(np.array(numbers, np.int64))
        stamps = _believable_stamps(scan, stored)
        if stamps is not None:
            self.stamps = np.sort(stamps)
            self.stamps[0] = _first_stamp(scan, stored, self.stamps)
        if seekable:
            self.packets = _predicted_order(scan, stored, stamps)
        if self.packets is None:
            return
        keys = {key.number: key for key in scan.keys}
        key_frames = np.flatnonzero(np.isin(self.packets, list(keys))).tolist()
        self._keys = [(frame, keys[int(self.packets[frame])]) for frame in key_frames]
        if not scan.bitstream.has_split_frames:
            self._disposable = set(scan.disposable)

    def keys_before(self, start: int, count: int) -> list[tuple[int, KeyPacket]]:
        """Returns the last `count` key frames up to frame `start`, the nearest first."""
        stop = bisect.bisect_right(self._keys, start, key=lambda entry: entry[0])
        return self._keys[max(0, stop - count) : stop][::-1]

    def disposable(self, start: int, stop: int) -> set[int]:
        """Returns the packets of those frames in a range that no other frame is predicted from."""
        assert self.packets is not None
        packets = self.packets[start:stop]
        # Stamps that never turn back may be those of decoding, which takes every frame to disprove.
        is_reordered = (np.diff(packets) < 0).any()
        return self._disposable.intersection(packets.tolist()) if is_reordered else set()

    def rate(self, start: int, stop: int, tick: Fraction, nominal: Fraction) -> Fraction:
        """Returns the mean rate of a range of frames: `nominal`, if the stamps round to that."""
        if self.stamps is None:
            return nominal
        stamps = self.stamps[start:stop]
        gaps = len(stamps) - 1
        if gaps < 1:
            return nominal
        span = int(stamps[-1] - stamps[0]) * tick
        if abs(span - gaps / nominal) <= _STAMP_ROUNDING:
            return nominal
        return (gaps / span).limit_denominator(10_000) or nominal


def predict_index(scan: Scan) -> Index | None:
    """Returns the index that the packets promise, or None if only decoding can tell."""
    head = scan.head
    if head.length == len(scan.stamps):
        return Index(scan, head.shown, seekable=False)
    if scan.bitstream.irregular or not _head_is_explained(scan):
        return None
    rest = scan.promised[bisect.bisect_left(scan.promised, head.length) :]
    index = Index(scan, head.shown + rest, seekable=True)
    if scan.bitstream.gaps_lose_frames and _has_gap(index):
        return None
    if scan.has_guessed_stamps and _has_gap(index):  # where a guess meets a stored stamp
        index.stamps = None
    return index


def _has_gap(index: Index) -> bool:
    """Returns whether a stream of constant rate lacks a piece."""
    if index.stamps is None:
        return False
    steps = np.diff(index.stamps)
    gaps = np.count_nonzero(steps > 1.5 * np.median(steps)) if len(steps) else 0
    return bool(0 < gaps <= _MAX_GAPS)


def _head_is_explained(scan: Scan) -> bool:
    """Returns whether the first packets gave the promised frames, but for those lost to a cut."""
    shown = {number for number in scan.head.shown if number is not None}
    promised = set(scan.promised[: bisect.bisect_left(scan.promised, scan.head.length)])
    first_key = scan.first_key or 0
    if not shown or len(shown) < len(scan.head.shown):
        return False
    if any(number >= first_key for number in shown - promised):
        return False
    # Pictures that are stored after the first key frame, but shown before it, need the lost part.
    lost = scan.stamps_of(number for number in promised - shown if number >= first_key)
    first_stamp = scan.stamps[min(shown)]
    if first_stamp is None:
        return not lost or scan.reorders
    return all(stamp is None or stamp < first_stamp for stamp in lost)


def _believable_stamps(scan: Scan, stored: Numbers) -> Numbers | None:
    """Returns the stamps of these packets, unless some are missing, or a splice turns time back."""
    listed = scan.stamps_of(stored.tolist())
    if not listed or None in listed:
        return None
    stamps = np.array(listed, np.int64)
    if len(np.unique(stamps)) < len(stamps):
        return None
    places_ahead = np.argsort(stamps) - np.arange(len(stamps))
    if places_ahead.max() > _MAX_REORDERING:
        return None
    is_key = np.isin(stored, [key.number for key in scan.keys])
    is_latest_yet = stamps == np.maximum.accumulate(stamps)
    return stamps if is_latest_yet[is_key].all() else None


def _first_stamp(scan: Scan, stored: Numbers, rising: Numbers) -> int:
    """Returns when the first frame is shown.

    Stamps in the order of decoding put the pictures that a cut has lost after the first frame,
    though they belong before it. That would look like a pause.
    """
    if not scan.reorders or len(stored) < 2:
        return int(rising[0])
    after_first = bisect.bisect_right(scan.promised, stored[0])
    before_second = bisect.bisect_left(scan.promised, stored[1])
    lost = scan.stamps_of(scan.promised[after_first:before_second])
    return max([int(rising[0]), *(stamp for stamp in lost if stamp and stamp < rising[1])])


def _predicted_order(scan: Scan, stored: Numbers, stamps: Numbers | None) -> Numbers | None:
    """Returns the packets in the order of showing, if the frames decoded so far bear it out."""
    if stamps is not None and not scan.has_decoding_times:
        order = stored[np.argsort(stamps)]
    elif not scan.reorders:
        order = stored
    else:
        return None
    return order if order[order < scan.head.length].tolist() == scan.head.shown else None

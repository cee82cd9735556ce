"""Telling from a packet's first bytes, without decoding it, whether it will give a frame."""

import av

_VP8_SHOWN = 0x10
_VP9_SUPERFRAME_MASK = 0xE0
_VP9_SUPERFRAME = 0xC0
_MPEG4_PICTURE = b"\x00\x00\x01\xb6"
_MPEG4_UNCODED_BYTES = 8  # a picture this short may only say "show the last one again"


class Bitstream:
    """Follows a stream's packets in the order of decoding. By default, each gives one frame."""

    def __init__(self, *, gaps_lose_frames: bool = False) -> None:
        self.gaps_lose_frames = gaps_lose_frames  # after a lost piece, which only the stamps show
        self.irregular = False  # only decoding can tell which packets give frames
        self.has_split_frames = False  # some frames come as two packets, one for each field
        self.is_disposable = False  # of the latest packet: no other one needs it

    def starts_frame(self, packet: av.Packet) -> bool:
        """Returns whether a frame that is shown starts in this packet."""
        return True

    def forget(self) -> None:
        """Forgets what came before the first key frame, since that may be the rest of a cut."""
        self.irregular = False

    def finish(self) -> None:
        """Makes the checks that need the whole stream."""


class VP8(Bitstream):
    """VP8 stores pictures that are only references, in packets of their own."""

    def starts_frame(self, packet: av.Packet) -> bool:
        return bool(memoryview(packet)[0] & _VP8_SHOWN)


class VP9(Bitstream):
    """VP9 usually packs a hidden picture with a shown one, in a superframe, but need not."""

    def starts_frame(self, packet: av.Packet) -> bool:
        data = memoryview(packet)
        if data[-1] & _VP9_SUPERFRAME_MASK == _VP9_SUPERFRAME:
            return True
        is_profile_3 = data[0] & 0b0011_0000 == 0b0011_0000  # which has one more bit here
        flags = data[0] << 1 if is_profile_3 else data[0]
        shows_earlier_picture = flags & 0b1000
        shows_own_picture = flags & 0b0010
        return bool(shows_earlier_picture or shows_own_picture)


class MPEG4(Bitstream):
    """DivX and Xvid put two pictures in some packets, and none in others."""

    def starts_frame(self, packet: av.Packet) -> bool:
        data = bytes(packet)
        picture_bytes = len(data) - data.find(_MPEG4_PICTURE)
        if data.count(_MPEG4_PICTURE) != 1 or picture_bytes <= _MPEG4_UNCODED_BYTES:
            self.irregular = True
        return True

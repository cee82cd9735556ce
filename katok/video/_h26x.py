"""Reading just enough of H.264 and HEVC headers to notice fields, splices and lost pictures.

The names of the values are those of the two standards. A header that cannot be read makes the
stream irregular, which costs a decode and never a wrong answer.
"""

import abc
import itertools
import re
from collections.abc import Iterator

import av

from ._bitstreams import Bitstream

_START_CODE = re.compile(b"\x00\x00\x01")
_SLICE_HEADER_BYTES = 16  # enough for the values read here
_PARAMETER_SET_BYTES = 1024


class _Bits:
    """Reads a header's values in turn. Reading past its end raises `ValueError`."""

    def __init__(self, data: memoryview) -> None:
        unescaped = bytes(data).replace(b"\x00\x00\x03", b"\x00\x00")
        self._rest = int.from_bytes(unescaped)
        self._length = 8 * len(unescaped)

    def fixed(self, width: int) -> int:
        self._length -= width
        value = self._rest >> self._length
        self._rest -= value << self._length
        return value

    def golomb(self) -> int:
        leading_zeros = self._length - self._rest.bit_length()
        return self.fixed(2 * leading_zeros + 1) - 1

    def signed_golomb(self) -> int:
        code = self.golomb()
        return (code + 1) // 2 if code % 2 else -(code // 2)

    def skip_golombs(self, count: int) -> None:
        for _ in range(count):
            self.golomb()


class _Units(Bitstream, abc.ABC):
    """A stream whose packets are made of units, each after its length or after a start code."""

    def __init__(self, extradata: bytes) -> None:
        super().__init__()
        self._length_bytes = 0  # with start codes
        self._readable = True
        try:
            if extradata.startswith(b"\x01"):
                self._length_bytes = self._read_configuration(memoryview(extradata))
            else:
                self._count_fields(self._units(memoryview(extradata)))
        except (ValueError, IndexError):
            self._readable = False

    @abc.abstractmethod
    def _read_configuration(self, record: memoryview) -> int:
        """Reads the parameter sets of an MP4-style record, and returns the width of a length."""

    @abc.abstractmethod
    def _count_fields(self, units: Iterator[memoryview]) -> int:
        """Returns how many fields start in these units. A whole frame counts as two."""

    def _read_parameter_sets(self, record: memoryview, at: int, count: int) -> int:
        """Returns where the sets end."""
        for _ in range(count):
            length = int.from_bytes(record[at : at + 2])
            self._count_fields(iter([record[at + 2 : at + 2 + length]]))
            at += 2 + length
        return at

    def _units(self, data: memoryview) -> Iterator[memoryview]:
        if not self._length_bytes:
            yield from (data[code.end() :] for code in _START_CODE.finditer(data))
            return
        at = 0
        while at + self._length_bytes < len(data):
            start = at + self._length_bytes
            at = start + int.from_bytes(data[at:start])
            if not start < at <= len(data):
                raise ValueError("a unit does not fit its packet")
            yield data[start:at]

    def _fields_in(self, packet: av.Packet) -> int | None:
        try:
            return self._count_fields(self._units(memoryview(packet))) if self._readable else None
        except (ValueError, IndexError):
            return None


class H264(_Units):
    """Camcorders code each field as a picture. A lost reference leaves a gap in `frame_num`."""

    _SLICE = 1
    _IDR_SLICE = 5
    _SEQUENCE_PARAMETERS = 7
    _PROFILES_WITHOUT_CHROMA_FORMAT = (66, 77, 88)

    def __init__(self, extradata: bytes) -> None:
        self._frame_num_bits = 0
        self._colour_plane_bits = 0
        self._may_have_fields = False
        self._frame_num: int | None = None
        self._is_bottom_field = False
        self._is_referred_to = False
        self._lone_field: tuple[int | None, bool] | None = None  # its frame_num and parity
        super().__init__(extradata)

    def starts_frame(self, packet: av.Packet) -> bool:
        self._is_referred_to = False
        fields = self._fields_in(packet)
        self.is_disposable = fields == 2 and not self._is_referred_to
        waiting = self._lone_field
        self._lone_field = None
        if fields == 1 and waiting == (self._frame_num, not self._is_bottom_field):
            self.has_split_frames = True
            return False
        if fields == 1:
            self._lone_field = (self._frame_num, self._is_bottom_field)
        if waiting is not None or fields not in (1, 2):
            self.irregular = True
        return True

    def forget(self) -> None:
        super().forget()
        self._frame_num = None
        self._lone_field = None

    def finish(self) -> None:
        if self._lone_field is not None:
            self.irregular = True

    def _read_configuration(self, record: memoryview) -> int:
        self._read_parameter_sets(record, at=6, count=record[5] & 0x1F)
        return (record[4] & 0b11) + 1

    def _count_fields(self, units: Iterator[memoryview]) -> int:
        fields = 0
        for unit in units:
            nal_ref_idc, kind = divmod(unit[0], 32)
            self._is_referred_to |= nal_ref_idc > 0  # as parameter sets are, too
            if kind == self._SEQUENCE_PARAMETERS:
                self._read_sequence_parameters(_Bits(unit[1:_PARAMETER_SET_BYTES]))
            elif kind in (self._SLICE, self._IDR_SLICE):
                fields += self._read_slice(_Bits(unit[1:_SLICE_HEADER_BYTES]), kind)
                if fields >= 2:
                    break
        return fields

    def _read_slice(self, bits: _Bits, kind: int) -> int:
        """Returns how many fields start with this slice."""
        if not self._frame_num_bits:
            raise ValueError("a slice comes before its parameters")
        first_mb_in_slice = bits.golomb()
        if first_mb_in_slice:
            return 0
        bits.skip_golombs(2)  # slice_type, pic_parameter_set_id
        bits.fixed(self._colour_plane_bits)
        frame_num = bits.fixed(self._frame_num_bits)
        if kind != self._IDR_SLICE and self._frame_num is not None:
            step = (frame_num - self._frame_num) % (1 << self._frame_num_bits)
            if step > 1:
                self.irregular = True
        self._frame_num = frame_num
        if self._may_have_fields and bits.fixed(1):
            self._is_bottom_field = bool(bits.fixed(1))
            return 1
        return 2

    def _read_sequence_parameters(self, bits: _Bits) -> None:
        profile_idc = bits.fixed(8)
        bits.fixed(16)  # constraints, level
        bits.golomb()  # seq_parameter_set_id
        self._colour_plane_bits = 0
        if profile_idc not in self._PROFILES_WITHOUT_CHROMA_FORMAT:
            is_444 = bits.golomb() == 3
            if is_444 and bits.fixed(1):
                self._colour_plane_bits = 2
            bits.skip_golombs(2)  # bit depths
            bits.fixed(1)  # qpprime_y_zero_transform_bypass_flag
            if bits.fixed(1):
                self._skip_scaling_lists(bits, 12 if is_444 else 8)
        self._frame_num_bits = bits.golomb() + 4
        pic_order_cnt_type = bits.golomb()
        if pic_order_cnt_type == 0:
            bits.golomb()  # log2_max_pic_order_cnt_lsb_minus4
        elif pic_order_cnt_type == 1:
            bits.fixed(1)  # delta_pic_order_always_zero_flag
            bits.skip_golombs(2)  # two offsets
            bits.skip_golombs(bits.golomb())  # a cycle of offsets
        bits.golomb()  # max_num_ref_frames
        bits.fixed(1)  # gaps_in_frame_num_value_allowed_flag
        bits.skip_golombs(2)  # width, height
        self._may_have_fields = not bits.fixed(1)

    @staticmethod
    def _skip_scaling_lists(bits: _Bits, count: int) -> None:
        for number in range(count):
            if not bits.fixed(1):
                continue
            scale = 8
            for _ in range(16 if number < 6 else 64):
                scale = (scale + bits.signed_golomb()) % 256
                if not scale:
                    break


class HEVC(_Units):
    """The decoder drops pictures whose references are lost, which leaves a gap in their order."""

    _LAST_SLICE = 21
    _RANDOM_ACCESS = range(16, 22)
    _BROKEN_LINK = (16, 17, 18)
    _IDR = (19, 20)
    _SEQUENCE_PARAMETERS = 33
    _PICTURE_PARAMETERS = 34

    def __init__(self, extradata: bytes) -> None:
        self._order_bits = 0
        self._colour_plane_bits = 0
        self._extra_slice_bits = 0
        self._has_output_flag = False
        self._orders: list[int] = []  # the picture order counts since the last IDR picture
        super().__init__(extradata)

    def starts_frame(self, packet: av.Packet) -> bool:
        if self._fields_in(packet) != 2:
            self.irregular = True
        return True

    def forget(self) -> None:
        super().forget()
        self._orders = []

    def finish(self) -> None:
        # A cut at the end takes B-frames from before the last picture, which nothing needs.
        peaks = sorted(set(itertools.accumulate(self._orders, max)))
        if len(peaks) > 1 and len(self._orders) > len(peaks):
            self._orders = [order for order in self._orders if order <= peaks[-2]]
        self._check_orders()

    def _check_orders(self) -> None:
        steps = {after - before for before, after in itertools.pairwise(sorted(self._orders))}
        if len(steps) > 1 or 0 in steps:
            self.irregular = True

    def _read_configuration(self, record: memoryview) -> int:
        at = 23
        for _ in range(record[22]):
            count = int.from_bytes(record[at + 1 : at + 3])
            at = self._read_parameter_sets(record, at + 3, count)
        return (record[21] & 0b11) + 1

    def _count_fields(self, units: Iterator[memoryview]) -> int:
        for unit in units:
            kind = unit[0] >> 1
            is_base_layer = not (unit[0] & 1 or unit[1] >> 3)
            if not is_base_layer:
                continue
            if kind == self._SEQUENCE_PARAMETERS:
                self._read_sequence_parameters(_Bits(unit[2:_PARAMETER_SET_BYTES]))
            elif kind == self._PICTURE_PARAMETERS:
                self._read_picture_parameters(_Bits(unit[2:_SLICE_HEADER_BYTES]))
            elif kind <= self._LAST_SLICE:
                return self._read_slice(_Bits(unit[2:_SLICE_HEADER_BYTES]), kind)
        return 0

    def _read_slice(self, bits: _Bits, kind: int) -> int:
        """Returns 2 if a picture that is shown starts with this slice, and otherwise 0."""
        first_slice_segment_in_pic = bits.fixed(1)
        if not first_slice_segment_in_pic or not self._order_bits:
            return 0
        if kind in self._RANDOM_ACCESS:
            bits.fixed(1)  # no_output_of_prior_pics_flag
        bits.golomb()  # slice_pic_parameter_set_id
        bits.fixed(self._extra_slice_bits)
        bits.golomb()  # slice_type
        if self._has_output_flag and not bits.fixed(1):
            return 0
        bits.fixed(self._colour_plane_bits)
        if kind in self._IDR:
            self._check_orders()
            self._orders = [0]
            return 2
        if kind in self._BROKEN_LINK and self._orders:
            self.irregular = True
        self._orders.append(self._unwrapped(bits.fixed(self._order_bits)))
        return 2

    def _unwrapped(self, low_bits: int) -> int:
        """Returns the order count with these low bits that is nearest to the last one."""
        if not self._orders:
            return low_bits
        period = 1 << self._order_bits
        step = (low_bits - self._orders[-1] + period // 2) % period - period // 2
        return self._orders[-1] + step

    def _read_sequence_parameters(self, bits: _Bits) -> None:
        profile_bits = 88
        level_bits = 8
        bits.fixed(4)  # sps_video_parameter_set_id
        sub_layers = bits.fixed(3)
        bits.fixed(1 + profile_bits + level_bits)
        if sub_layers:
            present = [(bits.fixed(1), bits.fixed(1)) for _ in range(8)]
            for has_profile, has_level in present[:sub_layers]:
                bits.fixed(has_profile * profile_bits + has_level * level_bits)
        bits.golomb()  # sps_seq_parameter_set_id
        is_444 = bits.golomb() == 3
        self._colour_plane_bits = 2 if is_444 and bits.fixed(1) else 0
        bits.skip_golombs(2)  # width, height
        if bits.fixed(1):
            bits.skip_golombs(4)  # the conformance window
        bits.skip_golombs(2)  # bit depths
        self._order_bits = bits.golomb() + 4

    def _read_picture_parameters(self, bits: _Bits) -> None:
        bits.skip_golombs(2)  # the ids of both parameter sets
        bits.fixed(1)  # dependent_slice_segments_enabled_flag
        self._has_output_flag = bool(bits.fixed(1))
        self._extra_slice_bits = bits.fixed(3)

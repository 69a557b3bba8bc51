"""Points as a ROS 2 bag in one MCAP file, with one `sensor_msgs/PointCloud2` for each frame."""

import logging
from typing import IO, Any

from keras_cadmm.description.chirp import Chirp
from keras_cadmm.errors import missing_extra
from keras_cadmm.radar.products.clouds import packed, with_xyz
from keras_cadmm.radar.products.points import Points

TOPIC = "/radar/points"
# The angles are left out, since ROS counts the azimuth the other way round.
_FIELDS = (
    *("x", "y", "z", "intensity", "speed_m_per_s", "snr_db", "range_m"),
    *("amplitude", "phase_deg", "angle_std_deg", "saturated"),
    *("multipath", "target_snr_db", "range_std_m", "speed_std_m_per_s"),
    *("ground_speed_m_per_s", "ego_x_m_per_s", "ego_y_m_per_s"),  # only with an ego velocity
)
_FLOAT32 = 7  # PointField's code for it
_ASSUMED_PERIOD_S = 0.1  # between frames, if the settings do not say; TI's usual 10 frames a second
# A bag carries the definition of its message, and then of each message inside that one.
_DEFINITIONS = {
    "": (
        *("std_msgs/Header header", "uint32 height", "uint32 width"),
        *("sensor_msgs/PointField[] fields", "bool is_bigendian", "uint32 point_step"),
        *("uint32 row_step", "uint8[] data", "bool is_dense"),
    ),
    "std_msgs/Header": ("builtin_interfaces/Time stamp", "string frame_id"),
    "builtin_interfaces/Time": ("int32 sec", "uint32 nanosec"),
    "sensor_msgs/PointField": ("string name", "uint32 offset", "uint8 datatype", "uint32 count"),
}

logger = logging.getLogger(__name__)


class BagWriter:
    """The points are in ROS's axes: x ahead, y to the left and z up.

    Args:
        chirp: It gives each frame's time, from the start of the recording.
        is_mounted: The points are in the coordinates of the vehicle, and not of the radar.
    """

    def __init__(self, out: IO[bytes], chirp: Chirp, is_mounted: bool) -> None:
        try:
            from mcap.writer import CompressionType
            from mcap_ros2.writer import Writer
        except ImportError:
            raise missing_extra("Writing a ROS 2 bag", "ros") from None
        self._chirp, self._frame_id = chirp, "base_link" if is_mounted else "radar"
        if chirp.frame_period_s is None:
            logger.warning(
                "The settings give no frame period, so the bag's frames are stamped %g s apart.",
                _ASSUMED_PERIOD_S,
            )
        counted: Any = _Counted(out)
        self._writer = Writer(counted, compression=CompressionType.NONE)
        self._schema = self._writer.register_msgdef("sensor_msgs/msg/PointCloud2", _definition())

    def write(self, points: Points) -> None:
        """Add a frame's points as one message, in ROS's axes: x ahead, and y to the left."""
        fields = with_xyz(points.columns)
        fields |= {"x": fields["y"], "y": -fields["x"], "intensity": fields["snr_db"]}
        if "ego_x_m_per_s" in fields:
            right, ahead = fields["ego_x_m_per_s"], fields["ego_y_m_per_s"]
            fields |= {"ego_x_m_per_s": ahead, "ego_y_m_per_s": -right}
        names = [name for name in _FIELDS if name in fields]
        time_s = self._chirp.time_s(points.frame)
        time_ns = round(1e9 * (points.frame * _ASSUMED_PERIOD_S if time_s is None else time_s))
        seconds, nanoseconds = divmod(time_ns, 10**9)
        data = packed(fields, dict.fromkeys(names, "<f4"))
        cloud = {
            "header": {
                "stamp": {"sec": seconds, "nanosec": nanoseconds},
                "frame_id": self._frame_id,
            },
            "height": 1,
            "width": len(points),
            "fields": [
                {"name": name, "offset": 4 * index, "datatype": _FLOAT32, "count": 1}
                for index, name in enumerate(names)
            ],
            "is_bigendian": False,
            "point_step": 4 * len(names),
            "row_step": len(data),
            "data": data,
            "is_dense": True,
        }
        self._writer.write_message(TOPIC, self._schema, cloud, time_ns, sequence=points.frame)

    def close(self) -> None:
        self._writer.finish()


class _Counted:
    """MCAP's index needs the place of each record, which a pipe cannot tell."""

    def __init__(self, out: IO[bytes]) -> None:
        self._out, self._written = out, 0

    def write(self, data: bytes) -> None:
        self._out.write(data)
        self._written += len(data)

    def tell(self) -> int:
        return self._written


def _definition() -> str:
    parts = (
        ["=" * 80, f"MSG: {name}", *fields] if name else fields
        for name, fields in _DEFINITIONS.items()
    )
    return "".join(f"{line}\n" for part in parts for line in part)

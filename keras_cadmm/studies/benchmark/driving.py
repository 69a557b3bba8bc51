"""A radar on a moving car: streets at road speeds, traffic that could fool it, and guard rails."""

from functools import partial

import numpy as np

from keras_cadmm.evaluation.scenes import TEST_SEED
from keras_cadmm.radar import Points
from keras_cadmm.radar.ego_velocity import EgoVelocity
from keras_cadmm.radar.simulation import street
from keras_cadmm.radar.simulation.paths import echoes_of
from keras_cadmm.studies.benchmark.drives import REACH, Drive, Vehicle, places_of
from keras_cadmm.studies.benchmark.front_end import notices
from keras_cadmm.studies.benchmark.streets import f_score
from keras_cadmm.studies.benchmark.timing import Setup, Table, Work, time_in_turns

_VEHICLES = Vehicle("awr1642boost", 64, 60e-6), Vehicle("awr1843boost", 64, 40e-6)
_CASCADE = Vehicle("cascade", 64, 40e-6, gain_db=0.1, phase_deg=2)  # as after a calibration
_SPEEDS_M_PER_S = (0, 3, 14, 20, 30)
_CASCADE_M_PER_S = 8
# The scenes of each row at the default --batch.
_STREETS = 48
_CASCADE_STREETS = 6
_RAILS = 200
_TIMED_STREETS = 8
_TIMED_FRAMES = 10
_LORRY_M = (2.5, 17.0)  # its width and length
_LORRY_LEVEL = 4.0
_RIGHT_M_PER_S = 0.5
_CAR_LEVEL = 0.25  # beside the rail, which is an SNR of 24 dB in its cell
_RAIL_FRAMES = 8  # of one board, whose error is measured on them together


def driving(setup: Setup) -> list[Table]:
    def scaled(count: int) -> int:
        return max(count * setup.batch // 4096, 1)

    with notices():
        return [
            _streets(scaled(_STREETS), setup.rounds),
            _cascade(scaled(_CASCADE_STREETS)),
            _traffic(scaled(_STREETS)),
            _rails(scaled(_RAILS // _RAIL_FRAMES)),
        ]


def _drives(vehicle: Vehicle, speed: float, count: int, scene: str = "street") -> list[Drive]:
    """The same streets at every speed, or some of their parts, or those with a lorry."""
    radar, drives = vehicle.radar(), []
    for seed in range(count):
        rng = np.random.default_rng((TEST_SEED, seed))
        left_wall, right_wall, poles, *cars = street.parts_of_a_drive(rng, speed)
        lorry = street.vehicle(3, rng.uniform(1, 3), cars[1].speed_m_per_s, _LORRY_M, _LORRY_LEVEL)
        parts = {
            "street": [left_wall, right_wall, poles, *cars],
            "a still street": [left_wall, right_wall, poles],
            "six poles": [poles],
            "a lorry in the street": [left_wall, right_wall, poles, cars[0], lorry],
            "a lorry that hides a wall": [left_wall, poles, cars[0], lorry],
            "a lorry and six poles": [poles, lorry],
            "two cars": cars,
        }[scene]
        endless = street.street_of(parts, rng, radar, speed)._replace(is_endless=True)
        drives.append(Drive.of(endless, speed, vehicle, rng))
    return drives


def _points(vehicle: Vehicle, drive: Drive, ego_velocity: EgoVelocity = None) -> Points:
    return next(vehicle.recording([drive.frame]).points(dense=True, ego_velocity=ego_velocity))


def _streets(count: int, rounds: int) -> Table:
    rows = []
    for vehicle in _VEHICLES:
        rows.append([f"{vehicle.name}, {count} streets", *[""] * 11])
        for speed in _SPEEDS_M_PER_S:
            drives = _drives(vehicle, speed, count)
            before = np.mean([d.scores(_points(vehicle, d))[0] for d in drives])
            after = [_points(vehicle, drive, ego_velocity="auto") for drive in drives]
            scores = np.array([d.scores(points) for d, points in zip(drives, after, strict=True)])
            errors = np.array([points.ego_velocity[1] - speed for points in after])
            marked = np.concatenate([points.columns["multipath"] for points in after]).mean()
            timed = drives[:_TIMED_STREETS]
            rows.append(
                [
                    f"  {speed} m/s",
                    *(f"{value:.3f}" for value in (before, *scores[:, :3].mean(0))),
                    f"{np.nanmean(scores[:, 3]):.1%}",
                    f"{np.sqrt(np.nanmean(np.square(errors))):.3f}",
                    str(np.isnan(errors).sum()),
                    f"{marked:.2%}",
                    f"{np.mean([_image_score(vehicle, drive) for drive in drives]):.3f}",
                    _time_ratio(vehicle, timed, rounds, "points", dense=True),
                    _time_ratio(vehicle, timed, rounds, "images"),
                ]
            )
    header = ["", "right before", "right", "covered", "cars", "moving", "error, m/s", "NaN"]
    header += ["multipath", "image", "time", "image's time"]
    return Table("Dense points of streets, with the velocity measured in each frame", header, rows)


def _image_score(vehicle: Vehicle, drive: Drive) -> float:
    image = next(vehicle.recording([drive.frame]).images(ego_velocity="auto"))
    axes = [image.range_m, image.u, image.w][: image.power.ndim]
    return f_score(image.power, axes, drive.truth[:, [0, 1, 3]])


def _time_ratio(vehicle: Vehicle, drives: list[Drive], rounds: int, verb: str, **more: bool) -> str:
    """A frame's time on one thread with the option, over that without it."""
    taken = []
    for drive in drives:
        make = getattr(vehicle.recording([drive.frame] * (rounds * _TIMED_FRAMES + 1)), verb)
        works: dict[str, Work] = {
            str(option): partial(next, make(ego_velocity=option, threads=1, **more))
            for option in (None, "auto")
        }
        times = time_in_turns(works, rounds, _TIMED_FRAMES, rest_s=0)
        taken.append([np.median(each) for each in times.values()])
    without, with_option = np.sum(taken, 0)
    return f"{with_option / without:.2f}"


def _cascade(count: int) -> Table:
    speed, rows = _CASCADE_M_PER_S, []
    streets = _drives(_CASCADE, speed, count, "a still street")
    poles = _drives(_CASCADE, speed, count, "six poles")
    # Six poles are too few to measure a velocity on.
    for name, in_street, at_poles in (("before", None, None), ("after", "auto", (0, speed))):
        scores = [d.scores(_points(_CASCADE, d, ego_velocity=in_street)) for d in streets]
        right, covered, _, moving = np.mean(scores, 0)
        listed = sum(len(_points(_CASCADE, drive, ego_velocity=at_poles)) for drive in poles)
        each = listed / sum(len(drive.truth) for drive in poles)
        rows.append([name, f"{right:.3f}", f"{covered:.3f}", f"{moving:.1%}", f"{each:.2f}"])
    header = ["", "right", "covered", "moving", "points for a pole"]
    return Table(f"The cascade board at {speed} m/s, {count} still streets", header, rows)


def _traffic(count: int) -> Table:
    vehicle, speed, rows = _VEHICLES[0], 20, []
    lorries = "a lorry in the street", "a lorry that hides a wall", "a lorry and six poles"
    for scene in (*lorries, "two cars", "six poles"):
        drives = _drives(vehicle, speed, count, scene)
        ahead = np.array([_points(vehicle, d, ego_velocity="auto").ego_velocity[1] for d in drives])
        errors = np.abs(ahead - speed)
        outcomes = errors <= _RIGHT_M_PER_S, np.isnan(errors), errors > _RIGHT_M_PER_S
        rows.append([scene, *(str(outcome.sum()) for outcome in outcomes)])
    title = f"The measured velocity at {speed} m/s, {vehicle.name}"
    return Table(title, ["", "right", "NaN", "wrong"], rows)


def _rails(boards: int) -> Table:
    rows = []
    for vehicle in _VEHICLES:
        recordings = [_beside_rails(vehicle, seed) for seed in range(boards)]
        for dense in (False, True):
            outcomes = [
                _rail_outcome(points, truth)
                for frames, truths in recordings
                for points, truth in zip(
                    vehicle.recording(frames).points(dense=dense), truths, strict=True
                )
            ]
            name = vehicle.name + ", dense" * dense
            rows.append([name, *(f"{share:.1%}" for share in np.mean(outcomes, 0))])
    header = ["", "a marked cell", "an unmarked ghost", "no car"]
    return Table(f"A car beside a guard rail: {boards * _RAIL_FRAMES} frames with", header, rows)


def _beside_rails(vehicle: Vehicle, seed: int) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """One board's frames, each of another car and rail; and the places of the car and its image."""
    radar, rng, echoes, truths = vehicle.radar(), np.random.default_rng((TEST_SEED, seed)), [], []
    for _ in range(_RAIL_FRAMES):
        rail_m, share = rng.uniform(2, 5), -rng.uniform(0.3, 0.8)
        x, y = rng.uniform(-3, rail_m - 1.5), rng.uniform(6, 22)
        ends = np.array([[x, y, 0], [2 * rail_m - x, y, 0]])
        out, back = [0, 0, 1, 1], [0, 1, 0, 1]
        velocities = np.tile([0, rng.uniform(-5, 5), 0], (4, 1))
        levels = _CAR_LEVEL * share ** np.add(out, back)
        echoes.append(echoes_of(radar, ends[out], velocities, levels, ends[back]))
        range_m = np.linalg.norm(ends, axis=-1)
        truths.append(np.c_[range_m, ends[:, 0] / range_m])
    return list(vehicle.recorded(np.array(echoes), radar, rng)), truths


def _rail_outcome(points: Points, truth: np.ndarray) -> tuple[bool, bool, bool]:
    """A ghost lies behind the car, and is not its mirror image, which is one plane wave."""
    places, is_marked = places_of(points)[:, :2], points.columns["multipath"]
    is_at = (np.abs(places[:, None] - truth) < REACH[:2]).all(-1)
    is_behind = (places[:, 0] > truth[0, 0] - REACH[0]) & (places[:, 0] < truth[1, 0] + REACH[0])
    is_ghost = is_behind & ~is_at.any(1) & ~is_marked
    return bool(is_marked.any()), bool(is_ghost.any()), not is_at[~is_marked, 0].any()

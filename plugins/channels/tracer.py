"""The program that `raytraced.py` starts: `tracer.py JOB_JSON OUT.npz`. It prints its progress."""

import json
import math
import sys
from typing import Any, NoReturn

import numpy as np

_BATCH = 100
_MOST_GRID_POINTS = 4_000_000
_REACH = 200.0
_STOREY = 3.0  # a surface this far above the lowest one nearby is a roof


def _refuse(message: str) -> NoReturn:
    print(" ".join(message.split()), file=sys.stderr)
    sys.exit(2)


def _surface(scene: Any, xy: np.ndarray) -> np.ndarray:
    """The height of the topmost surface at each point, or NaN outside the scene."""
    import mitsuba as mi

    top = float(scene.mi_scene.bbox().max.z) + 1
    origins = mi.Point3f(*np.array([*xy.T, np.full(len(xy), top)], np.float32))
    distance = np.array(scene.mi_scene.ray_intersect(mi.Ray3f(origins, mi.Vector3f(0, 0, -1))).t)
    return np.where(np.isfinite(distance), top - distance, np.nan)


def _street_grid(scene: Any, job: dict[str, Any]) -> tuple[np.ndarray, np.ndarray]:
    """The grid points under open sky [point, 3], and the base station."""
    from scipy import ndimage

    box = scene.mi_scene.bbox()
    x, y = (job["base_station"] or np.array(box.center()))[:2]
    area = job["area"] or [
        *(max(x - _REACH, box.min.x), min(x + _REACH, box.max.x)),
        *(max(y - _REACH, box.min.y), min(y + _REACH, box.max.y)),
    ]
    if not 0 < (area[1] - area[0]) * (area[3] - area[2]) / job["spacing"] ** 2 <= _MOST_GRID_POINTS:
        _refuse(f"the area {area} at this spacing must have from 1 to {_MOST_GRID_POINTS:,} points")
    grid = np.stack(
        np.meshgrid(np.arange(area[0], area[1], job["spacing"]), np.arange(area[2], area[3], job["spacing"])),
        -1,
    )
    xy = grid.reshape(-1, 2)
    surface = np.nan_to_num(_surface(scene, xy), nan=np.inf)
    if not np.isfinite(surface).any():
        _refuse(f"the scene has no ground within the area {area}")
    window = min(math.ceil(80 / job["spacing"]), max(grid.shape))
    ground = ndimage.minimum_filter(surface.reshape(grid.shape[:2]), window).ravel()
    street = surface < ground + _STOREY
    roofs = surface[~street & np.isfinite(surface)]
    station = job["base_station"]
    if station is None:
        below = _surface(scene, np.array([[x, y]]))[0]
        station = [x, y, np.nanmax([below, np.median(roofs if len(roofs) else surface[street])]) + 4]
    return np.column_stack([xy, surface + job["height"]])[street], np.array(station, float)


def trace(job: dict[str, Any]) -> dict[str, np.ndarray]:
    import drjit
    from sionna import rt

    drjit.set_thread_count(1)  # threads race for the solver's buffers, and each run then finds other paths
    try:
        scene = rt.load_scene(job["path"] or getattr(rt.scene, job["scene"]))
        scene.frequency = job["carrier_hz"]
    except Exception as error:
        _refuse(f"cannot load the scene {job['path'] or job['scene']}: {error}")
    points, station = _street_grid(scene, job)
    random = np.random.RandomState(job["seed"])
    points = random.permutation(points)
    columns = math.ceil(job["antennas"] / 2)
    scene.tx_array = rt.PlanarArray(num_rows=1, num_cols=columns, pattern="iso", polarization="cross")
    scene.rx_array = rt.PlanarArray(num_rows=1, num_cols=1, pattern="iso", polarization="V")
    # By reciprocity, one transmitter at the base station gives every user's uplink.
    scene.add(
        rt.Transmitter("station", position=station.tolist(), orientation=[math.radians(job["azimuth"]), 0, 0])
    )
    solver, channels, reached = rt.PathSolver(), [], np.zeros(0, bool)
    while len(reached) < len(points) and reached.sum() < job["positions"]:
        for name in list(scene.receivers):
            scene.remove(name)
        for number, point in enumerate(points[len(reached) :][:_BATCH]):
            angles = random.uniform(-math.pi, math.pi, 3).tolist()  # a handset is held any way up
            scene.add(rt.Receiver(f"user{number}", position=point.tolist(), orientation=angles))
        paths = solver(
            scene, job["max_depth"], samples_per_src=job["rays"], refraction=False, seed=job["seed"]
        )
        h = paths.cfr(np.float32(job["frequencies"]), normalize_delays=True, out_type="numpy")
        h = h[:, 0, 0, : job["antennas"], 0]
        found = np.abs(h).max(axis=(1, 2)) > 0
        channels.append(h[found])
        reached = np.append(reached, found)
        print(found.sum(), flush=True)
    if reached.sum() < job["positions"]:
        _refuse(
            f"only {reached.sum()} of the {len(points)} street positions have a path, and positions = "
            f"{job['positions']}; lower it or the spacing, or move the base station"
        )
    tried = points[: len(reached)]
    return {
        "h": np.concatenate(channels)[: job["positions"]],
        "positions": tried[reached][: job["positions"]],
        "no_path": tried[~reached],
        "base_station": station,
    }


if __name__ == "__main__":
    np.savez(sys.argv[2], allow_pickle=False, **trace(json.loads(sys.argv[1])))

import pickle

import numpy as np
import pytest
from reference import assert_close, data_path
from scipy import stats

from fastmc.smc import FastSLAM

NOISE = {"motion_sd": (0.02, 0.02), "sensor_sd": (0.1, 0.02)}


def error_after_alignment(slam, truth):
    """The root mean square distance after the best rotation and shift."""
    ours = np.array([slam.landmarks[label] @ [1, 1j] for label in truth])
    theirs = np.array(list(truth.values()))
    ours, theirs = ours - ours.mean(), theirs - theirs.mean()
    return np.sqrt(
        np.mean(np.abs(ours * np.exp(1j * np.angle(np.vdot(ours, theirs))) - theirs) ** 2)
    )


def test_the_recorded_robot():
    def load(name):
        return np.loadtxt(data_path("slam", "mrclam6", f"{name}.dat"))

    barcodes = dict(load("Barcodes").astype(int))
    truth = {barcodes[int(row[0])]: row[1] + 1j * row[2] for row in load("Landmark_Groundtruth")}
    odometry, sightings = load("Robot2_Odometry"), load("Robot2_Measurement")
    sightings = sightings[np.isin(sightings[:, 1], list(truth))]
    slam = FastSLAM(48, motion_sd=(0.02, 0.04), sensor_sd=(0.4, 0.06), rng=1)
    blind = FastSLAM(1, motion_sd=(0, 0), sensor_sd=(0.4, 0.06))
    slam.run(odometry, sightings)
    blind.run(odometry, sightings)
    assert error_after_alignment(slam, truth) < min(0.5, error_after_alignment(blind, truth) / 2)


def circling(length):
    """Exact sightings from the unit circle, and odometry whose turn rate is 3% too high."""
    truth = dict(enumerate([2 + 1j, -2 + 2j, 3j, -1 - 1j, 0.2 + 1j]))
    times = 0.2 * np.arange(length)
    labels = np.arange(length) % 5
    offsets = (np.array(list(truth.values()))[labels] - 1j + 1j * np.exp(1j * times)) / np.exp(
        1j * times
    )
    sightings = np.column_stack([times, labels, np.abs(offsets), np.angle(offsets)])
    return truth, np.column_stack([times, np.ones(length), np.full(length, 1.03)]), sightings


def test_a_simulated_robot_over_a_long_run():
    truth, odometry, sightings = circling(2000)
    slam = FastSLAM(100, motion_sd=(0.02, 0.04), sensor_sd=(0.1, 0.03), rng=1)
    track = slam.run(odometry, sightings)
    assert error_after_alignment(slam, truth) < 0.1
    np.testing.assert_allclose(track.pose[-1], slam.pose)
    assert np.abs(track.pose[:, 2]).max() <= np.pi
    for cov in slam.landmark_covariances.values():
        assert np.array_equal(cov, cov.T)
        assert np.linalg.eigvalsh(cov).min() > 0


def test_a_known_pose_gives_the_closed_form():
    slam = FastSLAM(3, motion_sd=(0, 0), sensor_sd=(0.1, 0.02), pose=(1, 1, np.pi / 2))
    slam.move(np.pi / 2, -np.pi / 2).observe("tree", 2, np.pi).observe("tree", 2.2, -np.pi)
    np.testing.assert_allclose(slam.pose, [2, 2, 0], atol=1e-12)
    np.testing.assert_allclose(slam.landmarks["tree"], [-0.1, 2])
    np.testing.assert_allclose(
        slam.landmark_covariances["tree"], np.diag([0.005, 0.0008]), atol=1e-12
    )
    expected = stats.norm.logpdf([0.2, 0], 0, np.sqrt(2) * np.array([0.1, 0.02])).sum()
    assert slam.log_likelihood == pytest.approx(expected)


def test_motion_noise_grows_with_time():
    slam = FastSLAM(10_000, motion_sd=(0.1, 0), sensor_sd=(1, 1), rng=1)
    track = slam.run([[0, 1, 0], [0.5, 1, 0], [4, 0, 0]], [])
    assert_close([track.pose[-1, 0], track.var[-1, 0]], [4, 0.04], [0.002, 0.04 * 0.0142])


def test_threads_pieces_and_pickling_change_no_bit():
    _, odometry, sightings = circling(40)
    whole = FastSLAM(2500, **NOISE, threads=1, rng=1)
    whole.run(odometry, sightings)
    pieces = FastSLAM(2500, **NOISE, threads=3, rng=1)
    pieces.run(odometry[:3], sightings[:3])
    pieces = pickle.loads(pickle.dumps(pieces))
    pieces.run(odometry[3:], sightings[3:])
    assert np.array_equal(list(whole.landmarks.values()), list(pieces.landmarks.values()))
    assert np.array_equal(whole.particles, pieces.particles)


def test_bad_input():
    slam = FastSLAM(10, **NOISE)
    slam.run([[5, 1, 0]], [[6, 1, np.nan, 0]])
    for call, message in [
        (lambda: slam.observe(1, -2, 0), "range must be positive"),
        (lambda: slam.move(1, 0, -1), "duration"),
        (lambda: slam.run([[0, 1]], []), "columns time, speed"),
        (lambda: slam.run([], [[9, 0.5, 1, 0]]), "whole numbers"),
        (lambda: slam.run([[4, 1, 0]], []), "begin at time 4"),
        (lambda: FastSLAM(motion_sd=(1, 1), sensor_sd=(0, 1)), "sensor_sd must be positive"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    assert slam.landmarks == {}

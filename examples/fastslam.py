"""A robot with drifting odometry drives three laps, and maps the landmarks that it passes."""

import matplotlib.pyplot as plt
import numpy as np

import fastmc as fm

DT, MOTION_SD, SENSOR_SD, REACH = 0.1, np.array([0.05, 0.03]), np.array([0.1, 0.02]), 4.0

# Points of the plane are complex numbers here.
rng = np.random.default_rng(1)
landmarks = 5j + rng.uniform(2, 8, 15) * np.exp(2j * np.pi * np.arange(15) / 15)
times = np.arange(0, 95, DT)
heading, position = 0.2 * times, 5j - 5j * np.exp(0.2j * times)
commands = rng.normal([1, 0.2], MOTION_SD / np.sqrt(DT), (len(times), 2))
odometry = np.column_stack([times, commands])
offsets = (landmarks - position[:, None]) * np.exp(-1j * heading[:, None])
when, which = np.nonzero((np.abs(offsets) < REACH) & (rng.random(offsets.shape) < 0.2))
seen = np.column_stack([np.abs(offsets[when, which]), np.angle(offsets[when, which])])
sightings = np.column_stack([times[when], which, rng.normal(seen, SENSOR_SD)])
sightings = sightings[sightings[:, 2] > 0]

plt.plot(position.real, position.imag, color="black", linewidth=0.8, label="truth")
plt.plot(landmarks.real, landmarks.imag, "k*")
for name, particles, motion_sd in (("odometry alone", 1, (0, 0)), ("FastSLAM", 500, MOTION_SD)):
    slam = fm.smc.FastSLAM(particles, motion_sd=motion_sd, sensor_sd=SENSOR_SD, rng=1)
    track = slam.run(odometry, sightings)
    found = np.array(list(slam.landmarks.values())) @ [1, 1j]
    true = landmarks[list(slam.landmarks)]
    # A map is known only up to a rotation and a shift.
    ours, theirs = found - found.mean(), true - true.mean()
    aligned = ours * np.exp(1j * np.angle(np.vdot(ours, theirs)))
    print(f"{name}: landmark error {np.sqrt(np.mean(np.abs(aligned - theirs) ** 2)):.3f} m")
    (line,) = plt.plot(*track.pose[:, :2].T, linewidth=0.8, label=name)
    plt.plot(found.real, found.imag, "x", color=line.get_color())
plt.axis("equal")
plt.legend()
plt.show()

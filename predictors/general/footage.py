"""True tracks of a crowd, and the windows that training cuts from them."""

from dataclasses import dataclass

import numpy as np

from crowdmpc.common.arrays import FloatArray, IntArray
from crowdmpc.common.geometry import ComplexArray
from crowdmpc.common.jit import kernel


@dataclass(frozen=True)
class Footage:
    """Episodes of a crowd, sampled every `dt` seconds.

    Attributes:
        points: (episodes, length, N) metres, as complex numbers.
        identities: (episodes, length, N); negative where nobody is in view.
        moments: (moments, 2) the episode and the sample of each time that may be the present.
        dt: seconds between two samples.
    """

    points: ComplexArray
    identities: IntArray
    moments: IntArray
    dt: float

    def windows(self, people: int, times: FloatArray, random: np.random.Generator) -> ComplexArray:
        """Random scenes with about so many `people` in all, at `times` seconds from the present.

        The present is always a sample, so no position before it is interpolated from the future.

        Returns:
            (scenes, len(times), slots). People in view at the present fill the first slots, and
            all else is NaN.
        """
        episodes, samples = self.moments[random.integers(len(self.moments), size=people)].T
        counts = (self.identities[episodes, samples] >= 0).sum(axis=1)
        scenes = int(np.searchsorted(counts.cumsum(), people)) + 1
        offsets = np.round(times / self.dt, 6)
        slots = int(counts[:scenes].max())
        chosen = episodes[:scenes].copy(), samples[:scenes].copy()
        return _cut(self.points, self.identities, *chosen, offsets, slots)


def steady_footage(dt: float, random: np.random.Generator) -> Footage:
    """People who stand or walk straight on, whoever is near, as in a scene that a user scripts."""
    episodes, length, slots = 200, round(10 / dt), 8
    shape = (episodes, 1, slots)
    width = random.uniform(1, 8, (episodes, 1, 1))
    places = width * (random.uniform(-1, 1, shape) + 1j * random.uniform(-1, 1, shape))
    walks = random.random(shape) < random.uniform(-0.3, 1, (episodes, 1, 1))
    velocities = walks * random.uniform(0.2, 2.5, shape) * np.exp(2j * np.pi * random.random(shape))
    points = places + velocities * dt * (np.arange(length) - length // 2)[:, None]
    present = np.arange(slots) < random.integers(1, slots + 1, (episodes, 1, 1))
    identities = np.where(present, 0, -1).repeat(length, axis=1)
    moments = np.argwhere(np.ones((episodes, round(6 / dt))))
    return Footage(points, identities, moments, dt)


@kernel
def _cut(
    points: ComplexArray,
    identities: IntArray,
    episodes: IntArray,
    samples: IntArray,
    offsets: FloatArray,
    slots: int,
) -> ComplexArray:
    windows = np.full((len(episodes), len(offsets), slots), complex(np.nan, np.nan))
    for scene, episode in enumerate(episodes):
        who, where, filled = identities[episode], points[episode], 0
        for slot, person in enumerate(who[samples[scene]]):
            if person < 0:
                continue
            for index, offset in enumerate(offsets):
                at = samples[scene] + offset
                before, after = int(np.floor(at)), int(np.ceil(at))
                is_inside = before >= 0 and after < len(who)
                if is_inside and who[before, slot] == person and who[after, slot] == person:
                    way = where[after, slot] - where[before, slot]
                    windows[scene, index, filled] = where[before, slot] + (at - before) * way
            filled += 1
    return windows

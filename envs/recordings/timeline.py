"""A recording on the control period's grid, and its split by time."""

import hashlib
import math
from dataclasses import dataclass

import numpy as np

from crowdmpc.common.arrays import FloatArray, IntArray
from crowdmpc.envs.bodies import ABSENT, Stream
from crowdmpc.envs.recordings import Recording

# Where each split begins and ends, as shares of the recording's length.
SPLITS: dict[Stream, tuple[float, float]] = {
    "training": (0.0, 0.3),
    "calibration": (0.3, 0.6),
    "test": (0.6, 1.0),
}
SPLIT_GAP = 4.0  # s left out at the start of the later two splits, to set them apart
LEAST_OWN_TIME = 30.0  # s; ten windows of 3 s, about the fewest that calibrate at delta = 0.1
LONGEST_DROPOUT = 2.5  # frame steps; one missing sample is bridged, after more the person has left
MOST_ENTRIES = 50_000_000  # steps × slots

SHARED_PEOPLE = (
    "the splits share people, since nearly everyone stays on into a later split; results hold "
    "for these people, and may be too good for strangers"
)


@dataclass(frozen=True)
class Timeline:
    """Who is where at each step. A person holds one slot from entering to leaving.

    Attributes:
        positions: (steps, slots, 2) metres.
        identities: (steps, slots) a number for each person; `ABSENT` in an empty slot.
        first_time: seconds on the recording's clock at step 0.
        dt: seconds between two steps.
    """

    positions: FloatArray
    identities: IntArray
    first_time: float
    dt: float

    @classmethod
    def of(cls, recording: Recording, dt: float) -> "Timeline":
        """Resample every track of a recording linearly.

        Args:
            recording: the people to resample.
            dt: the control period, in seconds.

        Raises:
            ValueError: steps times slots would exceed `MOST_ENTRIES`.
        """
        first_time = float(recording.times.min())
        ticks = (recording.times - first_time) / dt
        steps = math.floor(ticks.max() + 1e-6) + 1
        visits = []
        for person, rows in _visits(recording):
            enters, leaves = math.ceil(ticks[rows[0]] - 1e-6), math.floor(ticks[rows[-1]] + 1e-6)
            if enters <= leaves:
                visits.append((enters, leaves, person, rows))
        visits.sort(key=lambda visit: visit[:3])

        free_from: list[int] = []  # for each slot, the first step at which it is empty again
        slots = []
        for enters, leaves, _, _ in visits:
            slot = next((i for i, step in enumerate(free_from) if step <= enters), len(free_from))
            free_from[slot : slot + 1] = [leaves + 1]
            slots.append(slot)
        if steps * max(len(free_from), 1) > MOST_ENTRIES:
            raise ValueError(
                f"the recording spans {steps} steps of {dt} s with {len(free_from)} people at "
                f"once, over the limit of {MOST_ENTRIES} in their product; cut it into parts"
            )

        positions = np.zeros((steps, len(free_from), 2))
        identities = np.full((steps, len(free_from)), ABSENT)
        for (enters, leaves, person, rows), slot in zip(visits, slots, strict=True):
            stay = np.arange(enters, leaves + 1)
            identities[stay, slot] = person
            for axis in range(2):
                track = recording.positions[rows, axis]
                positions[stay, slot, axis] = np.interp(stay, ticks[rows], track)
        return cls(positions, identities, first_time, dt)

    def span(self, split: Stream) -> range:
        """The steps of a split. On a very short recording the gap shrinks with it."""
        steps = len(self.identities)
        first, last = (round(share * steps) for share in SPLITS[split])
        gap = min(math.ceil(SPLIT_GAP / self.dt), steps // 20) if first else 0
        return range(min(first + gap, steps - 1), last)

    def identities_in(self, split: Stream) -> IntArray:
        """The split's rows of `identities`, (steps, slots).

        Anyone who is seen after the split is `ABSENT` in them, unless it `shares_people`.
        """
        if self.shares_people(split):
            return self.identities[self.span(split)]
        return self._own_identities(split)

    def shares_people(self, split: Stream) -> bool:
        """Whether the split keeps the people who are seen after it too.

        It does if too little would remain without them, as in a lab study whose few people stay
        throughout: under half of the time in which anyone is there, and under `LEAST_OWN_TIME`.
        """
        peopled_steps = (self.identities[self.span(split)] != ABSENT).any(axis=1).sum()
        own_steps = (self._own_identities(split) != ABSENT).any(axis=1).sum()
        return bool(own_steps < min(peopled_steps / 2, LEAST_OWN_TIME / self.dt))

    def _own_identities(self, split: Stream) -> IntArray:
        span = self.span(split)
        later = self.identities[span.stop :]
        own = self.identities[span.start : span.stop]
        return np.where(np.isin(own, later), ABSENT, own)

    def digest(self) -> str:
        """A fingerprint of the tracks, by which a stored calibration knows its recording."""
        return hashlib.sha256(self.positions.tobytes() + self.identities.tobytes()).hexdigest()[:16]


def _visits(recording: Recording) -> list[tuple[int, IntArray]]:
    """Each unbroken stay of a person: a number for the person, and the rows in time order."""
    people = np.unique(recording.ids, return_inverse=True)[1]
    order = np.lexsort((recording.times, people))
    dropped_out = np.diff(recording.times[order]) > LONGEST_DROPOUT * recording.dt
    breaks = np.flatnonzero((np.diff(people[order]) != 0) | dropped_out) + 1
    return [(int(people[rows[0]]), rows) for rows in np.split(order, breaks)]

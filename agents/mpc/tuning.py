"""The tuned numbers of the controller. No guarantee rests on any of them.

benchmarks/tune_weights.py tunes the weights, and benchmarks/ablation.py takes most of them out in
turn. The route's are in `navigation.RouteTuning`.
"""

from dataclasses import dataclass, replace
from numbers import Real

from crowdmpc.common.checks import checked_count, checked_size

SWERVES = (0.0, 0.25, 0.5, 1.0)
MOST_GUESSES = 100_000  # All guesses of a step are rolled out at once, in memory.


@dataclass(frozen=True)
class Weights:
    """The weights of a trip's objective, which docs/how-it-works.md gives as a formula.

    The objective's unit is a metre from the goal for a second. The weights of risk and comfort
    are for a robot of 1 m/s, and are scaled so that they are worth about the same time to any
    other. A weight of 0 switches its term off. Give them to `task_of` or `make_agent`. The
    defaults suit a robot that turns on the spot; a car's are `tasks.CAR_WEIGHTS`.

    Attributes:
        progress: The weight of the cost-to-go.
        afterwards: The seconds for which the cost-to-go at a plan's end goes on counting.
        under_way: The seconds of driving that are added to the cost-to-go until the robot arrives,
            so that the last centimetres are worth a car's manoeuvre.
        turning: The weight of the distance that is lost in turning to face the route.
        risk: The cost of a second in which the robot will probably touch someone. A less likely
            touch costs about that times its probability.
        foresight: How far ahead risk counts. Its weight falls by a factor of e in this multiple of
            the time that the robot needs to move 0.6 m from rest, which is at least 0.75 s.
        safety: What a safe step is worth. With `fallback="evade"`, the robot leaves a safe plan
            only for one that costs this much less.
        intrusion: The cost of a second in someone's path. `comfort` multiplies this weight and the
            next two.
        roughness: The cost of a second at an acceleration of 1 m/s².
        reversing: The cost of a second of driving backwards at top speed.
        obstacle: The cost of a second of touching an obstacle.

    Raises:
        ValueError: A weight is negative or not finite.

    Example:
        >>> bolder = Weights(risk=400)
    """

    progress: float = 1.0
    afterwards: float = 1.3
    under_way: float = 0.0
    turning: float = 2.0
    risk: float = 600.0
    foresight: float = 0.9
    safety: float = 0.6
    intrusion: float = 16.0
    roughness: float = 0.4
    reversing: float = 1.0
    obstacle: float = 4.0

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            checked_size(name, value)
        if not self.foresight:
            raise ValueError("foresight must be positive")


@dataclass(frozen=True)
class Search:
    """Which initial guesses are ranked, and how often the solver starts from them.

    The rest of the last plan is always one of the guesses.

    Attributes:
        swerves: On a route, each of nine actions is held for these shares of the plan, and then the
            route is followed. A 0 stands for the route itself. If None, the shares are 0, 0.25,
            0.5 and 1.
        samples: Without a route, the guesses are so many sequences of actions. If None, they are
            256, or 768 in a mission, which needs them only until it has a feasible plan.
        starts: The solver starts from so many of the best guesses, which pass people differently.
        rounds: The solver starts anew at most so often, while there is no feasible plan or the best
            one still improves. If None, there is one round on a route, and eight without one.

    Raises:
        ValueError: A count isn't a whole number of at least 1, or a share lies outside [0, 1].
    """

    swerves: tuple[float, ...] | None = None
    samples: int | None = None
    starts: int = 2
    rounds: int | None = None

    def __post_init__(self) -> None:
        checked_count("starts", self.starts, 1, MOST_GUESSES)
        for name in ("samples", "rounds"):
            if getattr(self, name) is not None:
                checked_count(name, getattr(self, name), 1, MOST_GUESSES)
        if self.swerves is not None:
            if not (isinstance(self.swerves, tuple | list) and all(map(_is_share, self.swerves))):
                raise ValueError(
                    f"swerves must be a list of shares in [0, 1], not {self.swerves!r}"
                )
            object.__setattr__(self, "swerves", tuple(self.swerves))

    def for_a_filter(self) -> "Search":
        """Return the search for a trip's `nominal` commands, which need only a way to stop."""
        return replace(self, samples=self.samples or 32, rounds=self.rounds or 2)


def _is_share(value: object) -> bool:
    return isinstance(value, Real) and 0 <= float(value) <= 1

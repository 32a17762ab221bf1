"""Reading a do-mpc model that a user already has, for `Problem.from_model`."""

import math
import warnings
from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from crowdmpc.common.checks import check_name

SUBSTEPS = 4  # steps of the Runge-Kutta method in one control period
# A variable of such a name is likely to be the position, which must come first in the state.
POSITION_NAMES = ("x", "p", "px", "p_x", "pos", "pos_x", "x_pos", "position")


class UsersModel:
    """A do-mpc model's equations and expressions, as plain functions of a state and an input.

    Args:
        model: A `do_mpc.model.Model` that has been set up.
        parameters: A value for each of its `_p` and `_tvp` variables.

    Raises:
        ValueError: The model is of another kind or has algebraic states, or a value is missing.
    """

    def __init__(self, model: Any, parameters: Mapping[str, ArrayLike]) -> None:
        if not hasattr(model, "model_type"):
            raise ValueError(f"expected a do_mpc.model.Model, not {model!r}")
        if not model.flags["setup"]:
            raise ValueError("call the model's setup() first")
        if model.n_z:
            raise ValueError("algebraic states (_z) are not supported: write them as expressions")
        self._model = model
        self.state_size = model.n_x
        self.input_size = model.n_u
        names = {
            group: [name for name in getattr(model, group).keys() if name != "default"]  # noqa: SIM118
            for group in ("p", "tvp")
        }
        for name in parameters:
            check_name("parameter", name, names["p"] + names["tvp"])
        # The symbols that are held constant, and their values. Process noise is 0.
        self._constants = [model.w.cat]
        self._values = [np.zeros(model.n_w)]
        for group, members in names.items():
            symbols = getattr(model, group)
            values = [np.zeros(0)]
            for name in members:
                if np.size(parameters.get(name, ())) != (size := symbols[name].numel()):
                    raise ValueError(f"give parameters={{{name!r}: ...}}, {size} number(s)")
                values.append(np.ravel(parameters[name], order="F"))
            self._constants.append(symbols.cat)
            self._values.append(np.concatenate(values))
        first, *others = model.x.keys()
        if first not in POSITION_NAMES and (named := set(others) & set(POSITION_NAMES)):
            raise ValueError(
                f"the state's first two entries are taken for the robot's position, but they begin "
                f"with {first!r} and not {named.pop()!r}: set the position's variables first"
            )

    def function(self, name: str, expression: Any, of: str = "xu") -> Callable[..., Any]:
        """Return an expression as a function of the state `x`, the input `u`, or both."""
        symbols = [getattr(self._model, letter).cat for letter in of]
        try:
            if isinstance(expression, list | tuple):
                expression = ca.vertcat(*expression)
            function = ca.Function(name, [*symbols, *self._constants], [expression]).expand()
        except (RuntimeError, NotImplementedError) as error:
            allowed = " and ".join({"x": "states", "u": "inputs"}[letter] for letter in of)
            raise ValueError(
                f"{name} may only use the model's {allowed}, and parameters"
            ) from error
        values = self._values
        return lambda *given: function(*given[: len(of)], *values)

    def dynamics(self, dt: float | None) -> Callable[[Any, Any], Any]:
        """Return `(x, u) -> x` one step later. A continuous model holds `u` for `dt` seconds."""
        equations = self.function("dynamics", self._model._rhs.cat)
        if self._model.model_type == "discrete":
            if dt is not None:
                warnings.warn("dt has no effect on a discrete model", stacklevel=3)
            return equations
        if not (isinstance(dt, Real) and 0 < dt < math.inf):
            raise ValueError(f"a continuous model needs dt, its t_step in seconds, not {dt!r}")
        h = float(dt) / SUBSTEPS

        def integrated(x: Any, u: Any) -> Any:
            for _ in range(SUBSTEPS):
                k1 = equations(x, u)
                k2 = equations(x + h / 2 * k1, u)
                k3 = equations(x + h / 2 * k2, u)
                x = x + h / 6 * (k1 + 2 * k2 + 2 * k3 + equations(x + h * k3, u))
            return x

        return integrated

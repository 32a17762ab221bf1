"""Training PPO and SAC, with checkpoints to resume from."""

import json
import time
from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import torch
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.callbacks import BaseCallback

from crowdmpc.agents.rl.policy import policy_settings
from crowdmpc.agents.rl.sac import DelayedSAC
from crowdmpc.agents.rl.wrappers import make_training_env
from crowdmpc.common.storage import Arrays, StoredFileError, opened, store
from crowdmpc.common.threads import one_thread
from crowdmpc.envs.registry import make_scenario

LAYERS = [128, 128]
STAGES = 40  # A checkpoint and a point of the learning curve follow each.
RECIPES: dict[str, dict[str, Any]] = {
    "ppo": {
        "num_envs": 256,
        "learning_rate": 1e-3,
        "n_steps": 32,
        "batch_size": 1024,
        "n_epochs": 4,
        "gamma": 0.99,
        "gae_lambda": 0.9,
    },
    "sac": {
        "num_envs": 32,
        "learning_rate": 1e-3,
        "gradient_steps": 8,  # after each step of the 32 envs
        "target_update_interval": 4,
        "batch_size": 256,
        "n_steps": 1,  # With longer returns, later exploration drowns a mission's small costs.
        "gamma": 0.99,
        "tau": 0.04,
        "ent_coef": "auto_0.02",
        "target_entropy": -4.0,
        "buffer_size": 500_000,
        "learning_starts": 5000,
    },
}
# Outside a mission, precision matters less than keeping the policy from collapsing.
LONG_TASK_PPO = {"ent_coef": 0.003, "target_kl": 0.03}
# Outside a mission, SAC must carry rewards back over many more steps, and levels off with fewer
# updates.
LONG_TASK_SAC = {"n_steps": 3, "target_entropy": -3.0, "batch_size": 128, "gradient_steps": 4}
# The first policy drives forwards: one that dithers never finds out what turning is good for.
SCANNING_PPO = {"n_epochs": 3, "first_action": [0.7, 0.0]}
DECISION_PERIOD = 0.3  # s for which PPO holds an action while it learns among obstacles


@dataclass(frozen=True)
class PolicyRun:
    """What to train. A checkpoint is resumed only by an equal run.

    Attributes:
        algorithm: "ppo" or "sac".
        env: A registered id.
        steps: Steps of the training env in all. The learning rate falls linearly to 0 over them.
        seed: Of the first weights, the exploration and the training episodes.
        settings: Keywords of `gym.make`.
    """

    algorithm: str
    env: str
    steps: int
    seed: int = 0
    settings: dict[str, Any] = field(default_factory=dict)

    @property
    def recipe(self) -> dict[str, Any]:
        """The keywords of Stable-Baselines3 and of `make_training_env`, and `first_action`."""
        scenario, recipe = make_scenario(self.env, **self.settings), dict(RECIPES[self.algorithm])
        if self.algorithm == "sac" and not scenario.mission:
            recipe |= LONG_TASK_SAC
        if self.algorithm == "ppo" and not scenario.mission:
            recipe |= LONG_TASK_PPO
            if scenario.scan_rays:
                recipe |= SCANNING_PPO
                recipe["action_repeat"] = max(round(DECISION_PERIOD / scenario.dt), 1)
        return recipe


def train_policy(run: PolicyRun, out: Path, on_progress: Callable[[int, float], None]) -> None:
    """Train a policy, or go on from the checkpoint beside `out`.

    A checkpoint holds the recipe, the networks and the optimisers. SAC's replay buffer is filled
    anew. The policy's header holds the run, the recipe and the learning curve.

    Args:
        run: What to train.
        out: The file to write.
        on_progress: Called with the env steps so far and the recent success rate.

    Raises:
        StoredFileError: If the checkpoint is damaged, or belongs to another run.
    """
    checkpoint = out.with_name(out.name + ".checkpoint")
    identity = json.loads(json.dumps(asdict(run)))
    header = {**identity, "recipe": run.recipe, "layers": LAYERS, "curve": []}
    with one_thread():
        if checkpoint.exists():
            # A run goes on with the recipe that it began with.
            with opened(checkpoint, "checkpoint") as (header, arrays):
                if {key: header[key] for key in identity} != identity:
                    raise StoredFileError(
                        f"{checkpoint} belongs to a different run: repeat that run's command, "
                        "or choose another --out"
                    )
                model = _new_model(run, header["recipe"], header["layers"])
                _restore(model, arrays, header["curve"][-1]["steps"])
        else:
            model = _new_model(run, run.recipe, LAYERS)

        curve = header["curve"]
        while model.num_timesteps < run.steps:
            rate = header["recipe"]["learning_rate"] * (1 - model.num_timesteps / run.steps)
            model.lr_schedule = lambda _, rate=rate: rate  # type: ignore[misc]
            stage, began = _Stage(on_progress), time.monotonic()
            model.learn(max(run.steps // STAGES, 1), stage, reset_num_timesteps=False)
            seconds = time.monotonic() - began + (curve[-1]["seconds"] if curve else 0.0)
            curve.append(
                {"steps": model.num_timesteps, "seconds": round(seconds, 1), **stage.means()}
            )
            store(checkpoint, "checkpoint", header, _snapshot(model))

    robot = make_scenario(run.env, **run.settings).robot
    header = {key: header[key] for key in (*identity, "recipe", "layers", "curve")}
    header |= {"steps": model.num_timesteps, "robot": robot}
    store(out, "policy", header, {k: v.numpy() for k, v in model.policy.state_dict().items()})
    checkpoint.unlink()


def _new_model(run: PolicyRun, recipe: dict[str, Any], layers: list[int]) -> PPO | SAC:
    recipe = dict(recipe)
    num_envs, action_repeat = recipe.pop("num_envs"), recipe.pop("action_repeat", 1)
    envs = make_training_env(run.env, num_envs, action_repeat=action_repeat, **run.settings)
    first_action = recipe.pop("first_action", [0.0, 0.0])
    recipe |= {"seed": run.seed, "device": "cpu", "policy_kwargs": policy_settings(layers)}
    recipe["policy_kwargs"]["optimizer_kwargs"] = {"fused": True, "eps": 1e-6}
    if run.algorithm == "sac":
        return DelayedSAC("MlpPolicy", envs, **recipe)
    recipe["policy_kwargs"]["log_std_init"] = -0.7
    model = PPO("MlpPolicy", envs, **recipe)
    model.policy.get_parameter("action_net.bias").data += torch.tensor(first_action)
    return model


class _Stage(BaseCallback):
    """Counts the episodes that end within one stage, exploration noise and all."""

    def __init__(self, on_progress: Callable[[int, float], None]) -> None:
        super().__init__()
        self._on_progress = on_progress
        self._totals = np.zeros(4)

    def _on_step(self) -> bool:
        for index in np.flatnonzero(self.locals["dones"]):
            info = self.locals["infos"][index]
            self._totals += (
                1,
                info["is_success"],
                info["outcome"] == "collision",
                info["episode"]["r"],
            )
        self._on_progress(self.num_timesteps, self._totals[1] / max(self._totals[0], 1))
        return True

    def means(self) -> dict[str, float | None]:
        episodes, *totals = self._totals.tolist()
        means = [round(total / episodes, 4) if episodes else None for total in totals]
        return dict(zip(("success", "collision", "return"), means, strict=True))


def _refill_buffer(model: SAC) -> None:
    """With the restored policy and no learning, since a few transitions would be overfitted."""
    steps, gradient_steps = model.num_timesteps, model.gradient_steps
    model.gradient_steps = 0
    model.learn(min(steps, 10 * model.learning_starts), reset_num_timesteps=False)
    model.num_timesteps, model.gradient_steps = steps, gradient_steps


def _optimizers(model: PPO | SAC) -> list[torch.optim.Optimizer]:
    if isinstance(model, PPO):
        return [model.policy.optimizer]
    assert model.ent_coef_optimizer is not None
    return [model.actor.optimizer, model.critic.optimizer, model.ent_coef_optimizer]


def _weights(model: PPO | SAC) -> dict[str, Any]:
    extra = {"log_ent_coef": model.log_ent_coef} if isinstance(model, SAC) else {}
    return {**model.policy.state_dict(), **extra}


def _snapshot(model: PPO | SAC) -> Arrays:
    tensors = _weights(model)
    for number, optimizer in enumerate(_optimizers(model)):
        for parameter, moments in optimizer.state_dict()["state"].items():
            tensors |= {f"{number}/{parameter}/{name}": value for name, value in moments.items()}
    return {name: tensor.detach().numpy() for name, tensor in tensors.items()}


def _restore(model: PPO | SAC, arrays: Arrays, steps: int) -> None:
    for name, weights in _weights(model).items():
        weights.data.copy_(torch.tensor(arrays[name]))
    for number, optimizer in enumerate(_optimizers(model)):
        state: dict[int, dict[str, torch.Tensor]] = {}
        for key in (key for key in arrays if key.startswith(f"{number}/")):
            _, parameter, name = key.split("/")
            state.setdefault(int(parameter), {})[name] = torch.tensor(arrays[key])
        optimizer.load_state_dict({**optimizer.state_dict(), "state": state})
    model.num_timesteps = steps
    model.set_random_seed((model.seed or 0) + steps)  # or the first episodes would recur
    if isinstance(model, SAC):
        _refill_buffer(model)

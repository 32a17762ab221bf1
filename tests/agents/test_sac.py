import numpy as np
import torch
from stable_baselines3 import SAC

from crowdmpc.agents.rl import make_training_env
from crowdmpc.agents.rl.sac import DelayedSAC


def filled(algorithm, **settings):
    """A model with a few transitions in its buffer, and no gradient step yet."""
    envs = make_training_env("Mission-v0", 4)
    return algorithm("MlpPolicy", envs, buffer_size=100, n_steps=3, seed=0, **settings).learn(96)


def test_without_a_delay_it_is_stable_baselines_sac(monkeypatch):
    # The two draw the policy's noise in a different order.
    monkeypatch.setattr(torch.distributions.Normal, "rsample", lambda n: n.loc + 0.3 * n.scale)
    ours, theirs = filled(DelayedSAC), filled(SAC)
    for model in (ours, theirs):
        np.random.seed(0)  # noqa: NPY002
        model.train(gradient_steps=5, batch_size=16)
    torch.testing.assert_close(ours.policy.state_dict(), theirs.policy.state_dict())
    torch.testing.assert_close(ours.log_ent_coef, theirs.log_ent_coef)
    assert ours.log_ent_coef != 0


def test_the_actor_follows_every_few_steps_of_the_critics():
    model = filled(DelayedSAC, target_update_interval=4)
    model.train(gradient_steps=10, batch_size=16)
    steps = [
        {int(state["step"]) for state in network.optimizer.state.values()}
        for network in (model.critic, model.actor)
    ]
    assert steps == [{10}, {3}]

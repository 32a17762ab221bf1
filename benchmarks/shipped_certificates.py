"""Make each certificate that agents/pretrained lacks, or has only for another release.

    python benchmarks/shipped_certificates.py [ENV[@RISK]...]

A run that was interrupted resumes. A certificate can't detect an edit of the controller's code. So
after such an edit, delete the certificates' files and the cache's folder `certificates`.
"""

import sys
from pathlib import Path

import gymnasium as gym

from crowdmpc.agents import make_agent

# This is the folder in the checkout. The installed package's may be one that pip makes anew.
PRETRAINED = Path(__file__).parents[1] / "agents" / "pretrained"

# Each is an env, a fallback and a risk. People who ignore a robot walk into it while it stands, so
# among them the robot evades, if that is safe enough.
SHIPPED = [
    ("Map-v0", "stop", 0.01),
    ("Doorway-v0", "stop", 0.01),
    ("Clutter-v0", "stop", 0.01),
    ("CircleCrossing-v0", "evade", 0.01),
    ("SquareCrossing-v0", "evade", 0.01),
    ("DenseCrowd-v0", "evade", 0.01),
    ("Map-v0", "stop", 0.001),
]

if __name__ == "__main__":
    for env_id, fallback, risk in SHIPPED:
        if sys.argv[1:] and not {env_id, f"{env_id}@{risk}"} & set(sys.argv):
            continue
        env = gym.make(f"CrowdMPC/{env_id}")
        agent = make_agent("conformal-mpc", env, fallback=fallback, risk=risk)
        agent.calibration.save(PRETRAINED / f"{env_id}.{fallback}.{risk}.certified.safetensors")
        print(agent.certificate, flush=True)

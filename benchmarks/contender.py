"""One side of a speed comparison, in a process of its own so that it may be another release.

It answers each line of JSON with another, and uses only names that release 1.0 has.
"""

import json
import sys

import gymnasium as gym

from crowdmpc.agents import evaluate, make_agent
from measuring import steps_per_second

made = {}
for line in sys.stdin:
    request = json.loads(line)
    key = json.dumps([request["env"], request.get("agent"), request.get("options")])
    if key not in made:
        env = gym.make(request["env"])
        agent = "agent" in request and make_agent(request["agent"], env, **request["options"])
        made[key] = env, agent
    env, agent = made[key]
    if agent:
        answer = evaluate(agent, env, 1, request["seed"]).rows[0]
    else:
        answer = steps_per_second(env, request["steps"])
    print(json.dumps(answer), flush=True)

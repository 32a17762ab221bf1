"""One side of a speed comparison, in a process of its own so that it can run another release.

Each line of its input is a request in JSON, which it answers with a line of JSON. A request names a
function of workloads.py as its `work`, or else asks for the row of one episode of an agent.
"""

import json
import sys
import warnings

import gymnasium as gym

import workloads
from crowdmpc.agents import evaluate, make_agent
from crowdmpc.envs import ReadingWarning

warnings.simplefilter("ignore", ReadingWarning)  # They would bury the tables.
made = {}
for line in sys.stdin:
    request = json.loads(line)
    if "work" in request:
        answer = getattr(workloads, request.pop("work"))(**request)
    else:
        key = json.dumps([request["env"], request["agent"], request["options"]])
        if key not in made:
            env = gym.make(request["env"])
            made[key] = make_agent(request["agent"], env, **request["options"]), env
        answer = evaluate(*made[key], 1, request["seed"]).rows[0]
    print(json.dumps(answer), flush=True)

#!/usr/bin/env bash
# Measure the figures of docs/results.md, except speed: benchmarks/results.sh DATA [NAME...]
# DATA holds the public recordings, and maps/depot.yaml. Results go to results/NAME, and an
# interrupted run resumes. With no NAME, all runs are made, which takes hours.
set -euo pipefail
cd "$(dirname "$0")/.."
data=${1:?give the folder of the recordings}
shift
workers=${WORKERS:-2}
wanted=" $* "
is_wanted() { [ "$wanted" = "  " ] || [[ $wanted == *" $1 "* ]]; }
run() {
  local command=$1 name=$2
  shift 2
  ! is_wanted "$name" || crowdmpc "$command" "$@" --workers "$workers" --out "results/$name"
}
# shielded NAME POLICIES OPTION... drives each of the policies bare, and behind the shield.
shielded() {
  local name=$1 policies=$2
  shift 2
  run benchmark "shield-$name" --agents "$policies,shielded-${policies//,/,shielded-}" "$@"
}
ours=conformal-mpc
dense=(--env DenseCrowd-v0)
noisy=("${dense[@]}" --set robot=differential --set max_acceleration=1.5 --set sensor_noise=0.05)
depot=(--map "$data/maps/depot.yaml" --set num_pedestrians=20)

run reproduce paper paper
run benchmark mission --episodes 500 --agents $ours,paper-mpc,union-mpc,nominal-mpc,oracle-mpc,ppo,sac
run benchmark dense "${dense[@]}" --episodes 500 --agents $ours,mppi,attention-ppo,ppo,orca
run benchmark circle --env CircleCrossing-v0 --episodes 500 --agents $ours,ppo,orca
run benchmark clutter --env Clutter-v0 --episodes 200 --agents $ours,mppi,attention-ppo,ppo,orca
run benchmark doorway --env Doorway-v0 --episodes 500 --agents $ours,mppi,orca
run benchmark office --env Map-v0 --episodes 200 --agents $ours,mppi,orca
run benchmark depot "${depot[@]}" --episodes 200 --agents $ours,mppi

run benchmark standing --env SquareCrossing-v0 --episodes 100 --agents $ours \
  --set num_pedestrians=50 --set square_width=16 --set time_limit=60
run benchmark bicycle "${dense[@]}" --episodes 200 --agents $ours --set robot=bicycle --set max_acceleration=1
run benchmark crowded --env Clutter-v0 --episodes 100 --agents $ours --set 'num_walking=(10,14)'
run benchmark mission-noise --episodes 500 --agents $ours --set sensor_noise=0.02
run benchmark dense-faults "${dense[@]}" --episodes 200 --agents $ours --set sensor_noise=0.05 \
  --set missed_detections=0.1 --set action_delay=1
run benchmark dense-noise "${dense[@]}" --episodes 200 --agents $ours --set sensor_noise=0.05
run benchmark dense-blind "${dense[@]}" --episodes 100 --agents $ours --set sensor_noise=0.5
run benchmark stopping --env Map-v0 --set num_pedestrians=24 --set reacting_share=0.5 --episodes 200 \
  --agents "${ours}[fallback=stop,risk=0.05]"

shielded noisy attention-ppo "${noisy[@]}" --episodes 300
shielded dense attention-ppo,ppo "${dense[@]}" --episodes 200
shielded dense-noise attention-ppo,ppo "${dense[@]}" --episodes 100 --set sensor_noise=0.05
shielded clutter attention-ppo,ppo --env Clutter-v0 --episodes 100
shielded circle ppo,sac --env CircleCrossing-v0 --episodes 100
shielded square ppo --env SquareCrossing-v0 --episodes 100
shielded mission ppo,sac --episodes 500

run reproduce recordings recordings --data "$data"
run reproduce ecp-mpc ecp-mpc --data "$data"
run reproduce predictor predictor --data "$data"
run reproduce shift shift --episodes 100

#!/usr/bin/env bash
# The figures of docs/results.md, but for speed: benchmarks/results.sh DATA [NAME...]
# DATA holds the public recordings, and maps/depot.yaml. Results go to results/NAME, and a broken
# run resumes. With no NAME it runs them all, which takes hours.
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
ours=conformal-mpc
hasty='comfort-0=conformal-mpc[comfort=0]'
dense=(--env DenseCrowd-v0 --episodes 500)
stop=(--agents $ours --fallback stop --delta 0.05 --set robot=differential --set max_acceleration=1.5)
crowded=(--set 'num_walking=(10,14)')
cluttered=(--set 'num_obstacles=(13,17)' --set obstacle_gap=0.5)
depot=(--map "$data/maps/depot.yaml" --set num_pedestrians=20)
mppi=mppi=benchmarks.mppi:make

run reproduce paper paper
run benchmark mission --episodes 500 --agents $ours,paper-mpc,union-mpc,nominal-mpc,oracle-mpc,ppo,sac,shielded-ppo
run benchmark circle --env CircleCrossing-v0 --episodes 500 --agents "$ours,$hasty,orca,ppo,sac"
run benchmark square --env SquareCrossing-v0 --episodes 500 --agents $ours,orca,ppo
run benchmark dense "${dense[@]}" --agents "$ours,nominal-mpc,$mppi,orca,ppo,shielded-ppo"
run benchmark comfort "${dense[@]}" --agents "$ours,$hasty,comfort-0.4=conformal-mpc[comfort=0.4],comfort-2=conformal-mpc[comfort=2],adaptive-mpc,oracle-mpc,ppo"

run benchmark standing --env SquareCrossing-v0 --episodes 100 --agents $ours \
  --set num_pedestrians=50 --set square_width=16 --set time_limit=60
run benchmark bicycle "${dense[@]}" --agents $ours,oracle-mpc --set robot=bicycle --set max_acceleration=1

run benchmark clutter --env Clutter-v0 --episodes 500 --agents $ours
run benchmark crowded --env Clutter-v0 --episodes 500 "${crowded[@]}" --agents $ours
run benchmark cluttered --env Clutter-v0 --episodes 500 "${cluttered[@]}" --agents $ours
run benchmark doorway --env Doorway-v0 --episodes 500 --agents $ours
run benchmark office --env Map-v0 --episodes 200 --agents $ours
run benchmark depot "${depot[@]}" --episodes 200 --agents $ours
run benchmark office-oracle --env Map-v0 --episodes 100 --agents oracle-mpc
run benchmark depot-oracle "${depot[@]}" --episodes 100 --agents oracle-mpc
run benchmark clutter-oracle --env Clutter-v0 --episodes 100 --agents oracle-mpc
run benchmark crowded-oracle --env Clutter-v0 --episodes 100 "${crowded[@]}" --agents oracle-mpc
run benchmark cluttered-oracle --env Clutter-v0 --episodes 100 "${cluttered[@]}" --agents oracle-mpc
run benchmark clutter-peers --env Clutter-v0 --episodes 500 --agents ppo,orca
run benchmark crowded-peers --env Clutter-v0 --episodes 500 "${crowded[@]}" --agents ppo,orca
run benchmark cluttered-peers --env Clutter-v0 --episodes 500 "${cluttered[@]}" --agents ppo,orca
run benchmark clutter-mppi --env Clutter-v0 --episodes 200 --agents $mppi
run benchmark crowded-mppi --env Clutter-v0 --episodes 200 "${crowded[@]}" --agents $mppi
run benchmark cluttered-mppi --env Clutter-v0 --episodes 200 "${cluttered[@]}" --agents $mppi
run benchmark doorway-peers --env Doorway-v0 --episodes 500 --agents orca,$mppi
run benchmark office-peers --env Map-v0 --episodes 200 --agents orca,$mppi
run benchmark depot-peers "${depot[@]}" --episodes 200 --agents orca,$mppi

run benchmark stop-reacting "${dense[@]}" "${stop[@]}" --set robot_visible=True
run benchmark stop-ignoring "${dense[@]}" "${stop[@]}"
run benchmark stop-doorway --env Doorway-v0 --episodes 500 "${stop[@]}"
run benchmark stop-office --env Map-v0 --episodes 200 "${stop[@]}"
for agent in $ours ppo shielded-ppo; do
  # It exits with 3 when it certifies nothing, which is a result too.
  run certify "certify-$agent" --env DenseCrowd-v0 --agents $agent --risk 0.005 --episodes 1000 || [ $? = 3 ]
done

run benchmark mission-noise --episodes 1000 --agents $ours --set sensor_noise=0.02
run benchmark dense-noise "${dense[@]}" --agents $ours --set sensor_noise=0.05
run benchmark dense-faults "${dense[@]}" --agents $ours --set sensor_noise=0.05 \
  --set missed_detections=0.1 --set action_delay=1
run benchmark packed --recording "$data/students003.txt" --set dt=0.4 --episodes 200 --agents adaptive-mpc,oracle-mpc
run reproduce recordings recordings --data "$data"
run reproduce ecp-mpc ecp-mpc --data "$data"
run reproduce predictor predictor --data "$data"
run reproduce shift shift --episodes 100

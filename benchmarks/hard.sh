#!/usr/bin/env bash
# Collisions against time in the three hard settings: benchmarks/hard.sh DATA [noisy|inattentive|packed]...
# DATA holds students003.txt. MPPI is tuned first, unless benchmarks/tuned has its files.
# AGENTS adds agents, as in AGENTS=policy.zip,shielded-policy.zip. Results go to results/NAME.
# An interrupted run resumes, and a finished one can be given more AGENTS or EPISODES.
set -euo pipefail
cd "$(dirname "$0")/.."
data=${1:?give the folder of the recordings}
shift
[ $# -gt 0 ] || set -- noisy inattentive packed
export OMP_NUM_THREADS=1

# tuned NAME OPTION... tunes MPPI in the present setting, unless that has been done.
tuned() {
  local file=benchmarks/tuned/$1.json folder=results/$1-tuning
  shift
  [ ! -f "$file" ] || return 0
  python benchmarks/tune_mppi.py "${setting[@]}" "$@" --out "$folder"
  mkdir -p benchmarks/tuned
  cp "$folder/tuning.json" "$file"
}

for name in "$@"; do
  # Each agent's knob takes the values that bring its time near ours.
  case $name in
    noisy)
      setting=(--env DenseCrowd-v0 --set robot=differential --set max_acceleration=1.5 --set sensor_noise=0.05)
      predictor=noisy-social-lstm episodes=500 others=,attention-ppo
      caution='1|3' without_comfort='1|4' margin='0.6|1.2' mppi='1|2' mppi_with_ours='0.4|1|1.6' ;;
    inattentive)
      setting=(--env Map-v0 --set num_pedestrians=24 --set reacting_share=0.5)
      predictor=general episodes=500 others=''
      caution=1 without_comfort='1|2' margin='0.6|1.1' mppi='0.7|1' mppi_with_ours=1 ;;
    packed)
      setting=(--recording "$data/students003.txt" --set dt=0.4)
      predictor=general episodes=200 others=',adaptive-mpc[caution=1]'
      caution=1 without_comfort=1 margin='0.5|1' mppi='1|1.5' mppi_with_ours='1|1.5' ;;
    *) echo "unknown setting '$name'; known: noisy, inattentive, packed" >&2 && exit 2 ;;
  esac
  setting+=(--workers "${WORKERS:-2}")
  alone=mppi-$name with_ours=mppi-$name
  tuned "$alone"
  # With noise, MPPI's margins make up for its own poor predictions, so it is tuned again for ours.
  if [ "$name" = noisy ]; then
    with_ours=mppi-$name-our-predictor
    tuned "$with_ours" --predictor "$predictor" --rounds 5 --pairs 6 --episodes 16 --final-episodes 120
  fi

  agents="conformal-mpc[caution=$caution]"
  agents+=",no-comfort=conformal-mpc[comfort=0,caution=$without_comfort]"
  agents+=",fixed-margin=nominal-mpc[comfort=0,margin=$margin]"
  agents+=",mppi[tuning=benchmarks/tuned/$alone.json,caution=$mppi]"
  agents+=",mppi-our-predictor=mppi[tuning=benchmarks/tuned/$with_ours.json"
  agents+=",predictor=$predictor,caution=$mppi_with_ours]"
  crowdmpc sweep "${setting[@]}" --episodes "${EPISODES:-$episodes}" --out "results/$name" \
    --agents "$agents$others${AGENTS:+,$AGENTS}"
done

PYTHON ?= python3
DATA ?= ../shared/data
BIN := .venv/bin
PIP := $(BIN)/python -m pip install --quiet --constraint constraints.txt
PACKAGES := common envs predictors conformal agents scripts

# mypy needs a strict editable install, which links the files one by one. So the install is
# redone whenever the list of files or the dependencies change.
CONTENTS := $(shell find $(PACKAGES) -type f -not -path '*/__pycache__/*' | sort | cat - setup.cfg constraints.txt | cksum | tr ' ' -)
INSTALLED := build/installed-$(CONTENTS)

.PHONY: install demo test lint docs figures speed results pretrained clean

install: $(INSTALLED)

demo: install
	$(BIN)/crowdmpc demo

test: install
	OMP_NUM_THREADS=1 $(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist worksteal

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: install
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build

figures: install
	$(BIN)/python docs/tools/figures.py

# The time of risk= on a new map is left out: benchmarks/speed.py DATA risk
speed: install
	OMP_NUM_THREADS=1 $(BIN)/python benchmarks/speed.py $(DATA)
	OMP_NUM_THREADS=1 $(BIN)/python benchmarks/controller.py
	OMP_NUM_THREADS=1 $(BIN)/python benchmarks/solvers.py

# Every figure of docs/results.md.
results: speed
	OMP_NUM_THREADS=1 $(BIN)/python benchmarks/speed.py $(DATA) risk
	$(BIN)/python benchmarks/clutter.py
	PATH=$(abspath $(BIN)):$$PATH benchmarks/results.sh $(DATA)
	PATH=$(abspath $(BIN)):$$PATH benchmarks/hard.sh $(DATA)
	cp results/noisy/sweep.svg docs/figures/noisy.svg
	OMP_NUM_THREADS=1 $(BIN)/python benchmarks/ablation.py
	OMP_NUM_THREADS=1 $(BIN)/python benchmarks/forks.py
	OMP_NUM_THREADS=1 $(BIN)/python benchmarks/predictors.py $(DATA)
	OMP_NUM_THREADS=1 $(BIN)/python benchmarks/faulty_base.py
	OMP_NUM_THREADS=1 $(BIN)/python benchmarks/soak.py 2000 5000
	OMP_NUM_THREADS=1 $(BIN)/python benchmarks/narrow_gaps.py
	OMP_NUM_THREADS=1 $(BIN)/python benchmarks/promises.py

# Trains, calibrates and certifies whatever agents/pretrained lacks.
SIMULATED := Mission-v0 CircleCrossing-v0 SquareCrossing-v0 DenseCrowd-v0
NOISY := --env DenseCrowd-v0 --set robot=differential --set max_acceleration=1.5 --set sensor_noise=0.05
INATTENTIVE := --env Map-v0 --set num_pedestrians=24 --set reacting_share=0.5
WITH_OBSTACLES := Clutter-v0 Doorway-v0 Map-v0
# The general predictor also needs the ETH/UCY files: make pretrained DATA=FOLDER
RECORDINGS := biwi_eth eth_obsmat biwi_hotel crowds_zara01 crowds_zara02 students003
pretrained: install
	@set -e; shipped() { file=agents/pretrained/$$1.$$2.safetensors; test -e $$file; }; \
	file=agents/pretrained/general.safetensors; test -e $$file || $(BIN)/crowdmpc train general \
	  $(foreach name,$(RECORDINGS),--recording $(DATA)/$(name).txt) --out $$file; \
	for env in $(SIMULATED); do \
	  for model in social-lstm ppo $$(case $$env in Mission*|Circle*) echo sac;; esac); do \
	    shipped $$env $$model || $(BIN)/crowdmpc train $$model --env $$env --out $$file; \
	  done; \
	  for kind in scaled joint union adaptive; do \
	    shipped $$env $$kind || $(BIN)/crowdmpc calibrate --env $$env --calibrator $$kind \
	      --predictor agents/pretrained/$$env.social-lstm.safetensors --out $$file; \
	  done; \
	done; \
	shipped DenseCrowd-v0 noisy-social-lstm || $(BIN)/crowdmpc train social-lstm $(NOISY) --out $$file; \
	for model in social-lstm ppo; do \
	  shipped Clutter-v0 $$model || $(BIN)/crowdmpc train $$model --env Clutter-v0 --out $$file; \
	done; \
	for env in DenseCrowd-v0 Clutter-v0; do \
	  shipped $$env attention-ppo || $(BIN)/crowdmpc train attention-ppo --env $$env --out $$file; \
	done; \
	shipped DenseCrowd-v0 differential.attention-ppo || $(BIN)/crowdmpc train attention-ppo $(NOISY) --out $$file; \
	for env in $(filter-out Mission-v0,$(SIMULATED)) $(WITH_OBSTACLES); do \
	  shipped $$env trip.scaled || $(BIN)/crowdmpc calibrate --env $$env --trip --out $$file; \
	done; \
	shipped DenseCrowd-v0 noisy.trip.scaled || $(BIN)/crowdmpc calibrate $(NOISY) --trip --out $$file; \
	shipped Map-v0 inattentive.trip.scaled || $(BIN)/crowdmpc calibrate $(INATTENTIVE) --trip --out $$file; \
	for env in $(WITH_OBSTACLES); do \
	  shipped $$env adaptive || $(BIN)/crowdmpc calibrate --env $$env --calibrator adaptive --out $$file; \
	done
	OMP_NUM_THREADS=1 $(BIN)/python benchmarks/shipped_certificates.py

clean:
	rm -rf .venv build dist *.egg-info

.venv/pyvenv.cfg:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "crowdmpc needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

$(INSTALLED): .venv/pyvenv.cfg
	@echo 'Installing the dependencies into .venv; the first time takes a few minutes'
	$(PIP) torch==2.13.0
	$(PIP) --editable '.[dev]' --config-settings editable_mode=strict
	rm -f build/installed-*
	touch $@

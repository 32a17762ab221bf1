"""Releases wrote the fixtures, and every later one must open them. Don't update them."""

import gzip
import json
import shutil

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from crowdmpc.agents import Calibration, Certificate, make_agent
from crowdmpc.agents.rl.training import PolicyRun, train_policy
from crowdmpc.agents.shipped import PRETRAINED
from crowdmpc.common.storage import StoredFileError, opened, store
from crowdmpc.predictors.loading import load_predictor
from support import FIXTURES, make

STORED = FIXTURES / "version-1"
EXPECTED = json.loads((STORED / "expected.json").read_text())
ENV = make("Mission-v0")
LOADERS = {
    "predictor": load_predictor,
    "calibration": Calibration.load,
    "policy": lambda path: make_agent(path, ENV),
}
reuses_tmp_path = settings(suppress_health_check=[HealthCheck.function_scoped_fixture])


def test_a_stored_predictor_predicts_as_it_did():
    seen = ENV.reset(seed=0)[0]
    network = load_predictor(STORED / "predictor.safetensors")
    means, scales = network.predict(
        seen["pedestrians"][None], seen["visible"][None] > 0, 20, np.zeros(1, int)
    )
    np.testing.assert_allclose(
        [*means[0, -1].flat, *scales[0, -1]], EXPECTED["predictor"], atol=1e-4
    )


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ["calibration", "adaptive-calibration"])
def test_a_stored_calibration_is_still_accepted(name):
    path = STORED / f"{name}.safetensors"
    agent = make_agent(
        "adaptive-mpc" if "adaptive" in name else "conformal-mpc",
        ENV,
        predictor=STORED / "predictor.safetensors",
        calibration=path,
    )
    assert np.nansum(agent.regions.radii) == pytest.approx(EXPECTED[name])


def test_a_stored_policy_acts_as_it_did():
    action = make_agent(STORED / "policy.safetensors", ENV).act(ENV.reset(seed=0)[0])
    np.testing.assert_allclose(action, EXPECTED["policy"], atol=1e-5)


def test_a_stored_checkpoint_resumes(tmp_path):
    shutil.copy(STORED / "checkpoint.safetensors", tmp_path / "p.safetensors.checkpoint")
    reported = []
    train_policy(
        PolicyRun("ppo", "CrowdMPC/Mission-v0", 16_000),
        tmp_path / "p.safetensors",
        lambda done, _: reported.append(done),
    )
    assert reported[0] > 8192


def test_shipped_files_are_small():
    assert 0 < max(path.stat().st_size for path in PRETRAINED.iterdir()) < 2_000_000


@pytest.mark.parametrize("kind", LOADERS)
def test_a_newer_version_and_another_kind_are_refused_by_name(kind, tmp_path):
    store(path := tmp_path / "file.safetensors", kind, {"version": 9}, {})
    with pytest.raises(StoredFileError, match=f"crowdmpc-{kind} format version 9.*upgrade"):
        LOADERS[kind](path)
    with pytest.raises(
        StoredFileError, match=f"not a crowdmpc-{kind} file, but 'crowdmpc-checkpoint'"
    ):
        LOADERS[kind](STORED / "checkpoint.safetensors")


@pytest.mark.parametrize("kind", LOADERS)
@reuses_tmp_path
@given(share=st.floats(0, 1, exclude_max=True), flip=st.integers(0, 255))
def test_a_cut_or_a_changed_byte_is_an_error(kind, share, flip, tmp_path):
    content = bytearray((STORED / f"{kind}.safetensors").read_bytes())
    place = int(share**4 * len(content))  # mostly in the header
    if chr(content[place] ^ flip).isspace() and flip:
        return  # The header's padding may be any white space.
    content[place] ^= flip
    (path := tmp_path / "file.safetensors").write_bytes(content if flip else content[:place])
    with pytest.raises(StoredFileError, match=r"file\.safetensors"):
        LOADERS[kind](path)


@pytest.mark.parametrize(
    ("kind", "key"),
    [
        ("predictor", "settings"),
        ("calibration", "regions"),
        ("calibration", "belongs_to"),
        ("policy", "layers"),
        ("policy", "algorithm"),
    ],
)
@pytest.mark.parametrize("value", [None, 7, "text", [10**9] * 2, {}, {"delta": 5}])
def test_a_whole_file_with_a_senseless_header_is_an_error(kind, key, value, tmp_path):
    with opened(STORED / f"{kind}.safetensors", kind) as (header, arrays):
        store(path := tmp_path / "file.safetensors", kind, header | {key: value}, arrays)
    with pytest.raises(StoredFileError, match=r"file\.safetensors"):
        LOADERS[kind](path)


@pytest.mark.parametrize(
    ("kind", "damage"),
    [
        ("predictor", lambda header, arrays: arrays["head.bias"].fill(np.nan)),
        ("policy", lambda header, arrays: arrays["log_std"].fill(np.nan)),
        ("predictor", lambda header, arrays: header["settings"].update(uses_place="x")),
        ("calibration", lambda header, arrays: header["belongs_to"].update(crowd=[])),
    ],
)
def test_damage_that_would_show_only_in_use_is_an_error_on_loading(kind, damage, tmp_path):
    with opened(STORED / f"{kind}.safetensors", kind) as (header, arrays):
        damage(header, arrays)
        store(path := tmp_path / "file.safetensors", kind, header, arrays)
    with pytest.raises(StoredFileError, match="is damaged"):
        LOADERS[kind](path)


@pytest.mark.filterwarnings("error")
def test_the_files_that_came_with_release_1_1_still_mean_the_same():
    stored, env = FIXTURES / "release-1.1", make("Doorway-v0")
    agent = make_agent(
        "conformal-mpc",
        env,
        predictor=stored / "general-predictor.safetensors",
        calibration=stored / "trip-calibration.safetensors",
    )
    agent.act(env.reset(seed=0)[0])
    sets, expected = agent.decision.keep_out, json.loads((stored / "expected.json").read_text())
    assert (agent.regions.duration, sets.guarded) == (120, 3)
    in_three_seconds = sets.centres[-1, 11]
    np.testing.assert_allclose(in_three_seconds, expected["centres"], atol=1e-4)
    np.testing.assert_allclose(sets.radii[-1, :4], expected["radii"], atol=1e-4)


def test_the_certificates_of_release_1_2_still_mean_the_same():
    stored = FIXTURES / "release-1.2"
    calibration = Calibration.load(stored / "certified-calibration.safetensors")
    certificate = Certificate.load(stored / "certificate.json")
    assert calibration.certified.certificate == certificate and calibration.factor == 0.2
    assert (certificate.episodes, certificate.collisions, certificate.in_motion) == (555, 0, True)
    assert certificate.bound == pytest.approx(1 - 0.025 ** (1 / 555))
    assert calibration.certified_options["fallback"] == "stop"


def test_an_attention_policy_of_release_1_2_acts_as_it_did():
    stored, env = FIXTURES / "release-1.2", make("DenseCrowd-v0")
    agent = make_agent(stored / "attention-policy.safetensors", env)
    actions = [agent.act(env.reset(seed=seed)[0]) for seed in range(4)]
    expected = json.loads((stored / "expected.json").read_text())["actions"]
    np.testing.assert_allclose(actions, expected, atol=1e-4)


def test_a_general_predictor_of_release_1_3_reads_walls_and_neighbours_as_it_did(tmp_path):
    """Its weights repeat a short random cycle, so that the packed file is small."""
    stored, path = FIXTURES / "release-1.3", tmp_path / "general.safetensors"
    path.write_bytes(gzip.decompress((stored / "general-predictor.safetensors.gz").read_bytes()))
    env = make("Doorway-v0")
    env.reset(seed=0)
    for _ in range(8):
        seen = env.step([0, 0])[0]
    predicted = load_predictor(path, dt=0.25).predict(
        seen["pedestrians"][None],
        seen["visible"][None] > 0,
        8,
        np.zeros(1, int),
        clearance=env.unwrapped.scenario.floor.clearance,
    )
    expected = json.loads((stored / "expected.json").read_text())
    np.testing.assert_allclose(predicted.positions[0, -1], expected["positions"], atol=1e-3)
    np.testing.assert_allclose(predicted.scales[0, -1], expected["scales"], rtol=1e-3)


@pytest.mark.filterwarnings("error")
def test_a_calibration_of_release_1_3_keeps_its_scores_and_its_errors_quantiles():
    stored = FIXTURES / "release-1.3"
    calibration = make_agent(
        "conformal-mpc",
        make("Doorway-v0", time_limit=5),
        predictor="constant-velocity",
        calibration=stored / "trip-calibration.safetensors",
    ).calibration
    expected = json.loads((stored / "expected.json").read_text())
    for name, found in {
        "radii": calibration.regions.radii,
        "radii at delta 0.3": calibration.with_delta(0.3).regions.radii,
        "error quantiles": calibration.error_quantiles[-1, ::10],
    }.items():
        np.testing.assert_allclose(found, expected[name], atol=1e-6)

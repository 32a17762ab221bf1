import pytest

from crowdmpc.envs.recordings import read_recording


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "crowd"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_recording(path, **options)

    return read

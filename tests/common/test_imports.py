import gc

import pytest

from crowdmpc.common.imports import collector_paused


def test_the_collector_runs_again_after_a_failed_import():
    with pytest.raises(ImportError), collector_paused():
        assert not gc.isenabled()
        raise ImportError
    assert (gc.isenabled(), gc.get_freeze_count()) == (True, 0)


def test_a_collector_that_the_user_stopped_stays_so():
    gc.disable()
    try:
        with collector_paused():
            pass
        assert not gc.isenabled()
    finally:
        gc.enable()

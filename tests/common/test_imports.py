import gc

import pytest
from numba.core.errors import TypingError

from crowdmpc.common.imports import collector_paused
from crowdmpc.common.jit import kernel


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


@pytest.mark.parametrize("is_running", [True, False])
def test_compiling_leaves_the_collector_as_it_was_even_if_it_fails(is_running):
    @kernel
    def faulty(number):
        return number.no_such_attribute

    (gc.enable if is_running else gc.disable)()
    try:
        with pytest.raises(TypingError):
            faulty(1.0)
        assert gc.isenabled() == is_running
    finally:
        gc.enable()

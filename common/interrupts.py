"""Making sure that Ctrl-C reaches the caller."""

import contextlib
import signal
import threading
from collections.abc import Callable, Iterator
from types import FrameType

_watches: list[list[BaseException]] = []  # what was raised within the outermost block, if in one


@contextlib.contextmanager
def interruptible() -> Iterator[None]:
    """A block, or a decorated function, that ends in `KeyboardInterrupt` if Ctrl-C came during it.

    Compiled code loses that exception: IPOPT returns as if it had failed, and Numba turns it into
    a `SystemError`. So it is noted as it is raised, and raised again at the end of the block.
    """
    if threading.current_thread() is not threading.main_thread():
        yield  # Python raises it in the main thread only.
    elif _watches:
        try:  # An outer block is watching already, and setting a handler is slow.
            yield
        finally:
            if _watches[0]:
                raise _watches[0][0] from None
    elif callable(handler := signal.getsignal(signal.SIGINT)):
        yield from _watching(handler)
    else:
        yield


def _watching(handler: Callable[[int, FrameType | None], object]) -> Iterator[None]:
    raised: list[BaseException] = []

    def noting(number: int, frame: FrameType | None) -> None:
        try:
            handler(number, frame)
        except BaseException as interrupt:
            raised.append(interrupt)
            raise

    try:
        _watches.append(raised)
        signal.signal(signal.SIGINT, noting)
        yield
    finally:
        _watches.clear()
        signal.signal(signal.SIGINT, handler)
        if raised:
            raise raised[0] from None

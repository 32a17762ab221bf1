"""Making sure that Ctrl-C reaches the caller."""

import contextlib
import signal
import threading
from collections.abc import Iterator
from types import FrameType


@contextlib.contextmanager
def interruptible() -> Iterator[None]:
    """A block, or a decorated function, that ends in `KeyboardInterrupt` if Ctrl-C came during it.

    Compiled code loses that exception: IPOPT returns as if it had failed, and Numba turns it into
    a `SystemError`. So it is noted as it is raised, and raised again at the end of the block.
    """
    handler = signal.getsignal(signal.SIGINT)
    if not callable(handler) or threading.current_thread() is not threading.main_thread():
        yield  # Python raises nothing here in any case.
        return
    raised: list[BaseException] = []

    def noting(number: int, frame: FrameType | None) -> None:
        try:
            handler(number, frame)
        except BaseException as interrupt:
            raised.append(interrupt)
            raise

    try:
        signal.signal(signal.SIGINT, noting)
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        if raised:
            raise raised[0] from None

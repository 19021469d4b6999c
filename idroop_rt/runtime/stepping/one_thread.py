"""One BLAS thread for the length of a step, as in ``run``, so that both give the same bits."""

from threadpoolctl import ThreadpoolController


class OneThread:
    """A context manager to use again and again. ``threadpool_limits`` itself takes longer than a step."""

    def __init__(self) -> None:
        self._libraries = ThreadpoolController().select(user_api="blas").lib_controllers
        self._counts: list[int] = []

    def __enter__(self) -> None:
        self._counts = [library.get_num_threads() for library in self._libraries]
        for library, count in zip(self._libraries, self._counts, strict=True):
            if count != 1:
                library.set_num_threads(1)

    def __exit__(self, *error: object) -> None:
        for library, count in zip(self._libraries, self._counts, strict=True):
            if count != 1:
                library.set_num_threads(count)

"""What native work needs, and how it reports."""


cdef class NativeWork:
    """Native code that knows what it needs, so that whoever runs it need not.

    Work that `needs_gil` calls Python all the time. It runs on the calling thread, which keeps the
    GIL: more threads would only queue for it. While work `uses_blas`, BLAS is held to one thread.
    """

    def add_needs(self, *parts):
        """Takes on the needs of its parts: other work, tapes, or `PYTHON`. None has no needs."""
        for part in parts:
            if part is not None:
                self.needs_gil |= <bint>part.needs_gil
                self.uses_blas |= <bint>part.uses_blas


PYTHON = NativeWork()
(<NativeWork>PYTHON).needs_gil = True


cdef class Task(NativeWork):
    """Work that can pause, such as one chain. One thread at a time advances it.

    `advance` works until `out_of_time`, counts what it has done in `progress`, and returns DONE,
    PAUSED or FAILED.
    """

    cdef int advance(self, Clock* clock) noexcept nogil:
        return DONE

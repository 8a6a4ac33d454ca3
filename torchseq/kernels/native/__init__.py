"""What every Numba kernel is built from: vectors, elementary functions, tasks and threads.

Importing any module here except ``memory`` and ``threads`` loads Numba.
"""

__all__: list[str] = []

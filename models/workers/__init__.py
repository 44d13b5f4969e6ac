"""Run a study's work in parallel: on local processes, a Dask cluster or the caller's executor.

``pools`` opens the workers, and ``dispatch`` keeps them busy. No study is known here.
"""

import os

# The tests run side by side, where the spinning threads of several BLAS pools would starve each other.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

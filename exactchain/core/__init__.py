"""What every layer uses: errors, limits, progress reports and the reading of numbers."""

# Its hooks must be in place before any of the package's lazy imports.
from exactchain.core import forking  # noqa: F401

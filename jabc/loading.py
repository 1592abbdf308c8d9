"""`jabc.load`."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from jabc._util import netcdf
from jabc.core import simulation_table
from jabc.neural import estimator, storage
from jabc.results.posterior import Posterior
from jabc.results.storage import reading, writing


def load(
    path: str | Path, *, prior: Any = None, embedding: Callable[[Any], Any] | None = None
) -> Any:
    """Read a posterior, a table or an estimator that `save` wrote, in this release or before.

    The file holds only numbers and text, so reading it runs no code.

    Args:
        path: The netCDF file.
        prior: For an estimator: the prior that it was trained with.
        embedding: For an estimator: the function that `train` was given, if any.

    Returns:
        The `Posterior`, `SimulationTable` or `Estimator`, as it was saved.

    Raises:
        JabcError: The file is missing, damaged, not jabc's, or from a newer jabc; or the prior or
            the embedding is another.

    Example:
        >>> import tempfile
        >>> import jabc
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     jabc.Posterior({"mu": [0.0, 4.0]}, [3, 1]).save(f"{folder}/result.nc")
        ...     print(jabc.load(f"{folder}/result.nc").weights)
        [0.75 0.25]
    """

    def parse(file: netcdf.File) -> Any:
        if file.is_of("jabc_format", writing.FORMAT, writing.MAX_BYTES):
            return reading.result(file, Posterior)
        if file.is_of(*simulation_table.MARK):
            return simulation_table.read(file)
        if file.is_of(*storage.MARK):
            return storage.Stored.read(file)
        raise netcdf.foreign()

    found = netcdf.read(path, parse)
    if isinstance(found, storage.Stored):
        return estimator.Estimator(found.restored(path, prior, embedding))
    return found
